"""Match the totals to the table, and leave out the lines that only sum the others."""

import re
from collections import Counter

import numpy as np

from ._text import key

TOTAL = re.compile(
    r"^$|gesamt|[合总総總][计計]"
    r"|\b(total(e?s?|[it])|totaal|totaux|sum|s[ou]mm?[ae]|all(?! other))\b",
    re.IGNORECASE,
)
# Published totals are rounded apart from their cells, and may be off by this share.
ROUNDING = 0.02


def align(T, r, c, sheets):
    """Return the table and its totals in one order, with no lines of totals."""
    table, rows, cols = sheets
    T, r = match(T, r, "row", table, rows)
    T, c = match(T.T, c, "column", table, cols)
    T = T.T
    # What looks like a line of totals is none, if the grand totals agree only with it.
    gap = np.nansum(r) - np.nansum(c)
    without = np.nansum(r.drop(suspects(T, r))) - np.nansum(c.drop(suspects(T.T, c)))
    if abs(without) <= abs(gap) + ROUNDING * np.nansum(r.abs()):
        r = r.drop(shared_totals(T, r, "row", table, rows))
        c = c.drop(shared_totals(T.T, c, "column", table, cols))
    return T.loc[r.index, c.index].rename_axis(index=T.index.name), r, c


def adds_up(x, label):
    """Say whether this line is the sum of the others."""
    own = x.index == label
    if own.sum() != 1 or own.all():
        return False
    slack = ROUNDING if TOTAL.search(label) else 1e-12
    gap = np.nansum(np.abs(x[own].to_numpy() - x[~own].sum().to_numpy()))
    return gap < slack * np.nansum(np.abs(x[~own]))


def has_totals(x):
    return any(adds_up(y, label) for y in (x, x.T) for label in filter(TOTAL.search, y.index))


def match(T, totals, kind, table, file):
    """Put ``totals`` in the order of ``T``'s rows, less a line of totals that only one has."""
    # Case and spacing count only where they tell two labels of the table apart.
    spellings = Counter(map(key, T.index))
    own = {key(label): label for label in T.index if spellings[key(label)] == 1}
    totals = totals.rename(index=lambda label: own.get(key(label), label))

    def trimmed(x, sheet, labels):
        for label in x.index.difference(labels, sort=False):
            if adds_up(x, label):
                x = x.drop(label)
                if not TOTAL.search(label):
                    sheet.warn(f"{label!r} is left out, as the sum of the other {kind}s.")
        return x

    T, totals = trimmed(T, table, totals.index), trimmed(totals, file, T.index)
    for sheet, labels in (table, T.index), (file, totals.index):
        if labels.has_duplicates:
            raise sheet.error(f"the label {labels[labels.duplicated()][0]!r} stands twice.")
    lacking, extra = T.index.difference(totals.index), totals.index.difference(T.index)
    faults = [f"it has no total for {label!r}" for label in lacking[:1]]
    faults += [f"the table has no numbers for {label!r}" for label in extra[:1]]
    if any(map(TOTAL.search, [*lacking, *extra])):
        faults += ["a line of totals is left out only if it is the sum of all the others"]
    if faults:
        raise file.error(f"its labels are not the {kind}s of {table.name}: {'; '.join(faults)}.")
    return T, totals.loc[T.index]


def suspects(T, totals):
    """Return the rows that the table and its totals share, and that may be lines of totals."""

    def suspect(label):
        here, there = adds_up(T, label), adds_up(totals, label)
        if TOTAL.search(label):
            return here or there or key(label) in ("total", "grandtotal")
        return here and there and len(T) > 2

    largest = totals.iloc[:, 0].abs().nlargest(1).index
    return [x for x in T.index if (TOTAL.search(x) or x in largest) and suspect(x)]


def shared_totals(T, totals, kind, table, file):
    """Return the suspects that are surely lines of totals, and speak of the rest."""
    sure = []
    for label in suspects(T, totals):
        here, there = adds_up(T, label), adds_up(totals, label)
        if here != there:
            right, wrong = (table, file) if here else (file, table)
            raise wrong.error(
                f"{label!r} is the sum of the other {kind}s in {right.name}, but not here. "
                "Correct it, or rename it if it is no total."
            )
        if not here:
            table.warn(f"{label!r} is not the sum of the other {kind}s, so it is balanced as one.")
        elif TOTAL.search(label):
            sure.append(label)
        else:
            table.warn(
                f"{label!r} is the sum of the other {kind}s, yet is balanced as one of them. "
                "Name it Total to leave it out."
            )
    return sure
