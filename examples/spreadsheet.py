"""Read a table and its two files of totals, however a spreadsheet saved them.

This is the reading half of balance_csv.py, and docs/spreadsheets.md gives its rules. Whatever is
wrong or ambiguous raises a ValueError that begins with the name of the file.
"""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

# Loose on purpose: it finds where the numbers are, before their format is known.
FIGURES = re.compile(r"[^\w;|\t]*\d([\de]|[^\w;|\t])*|true|false", re.IGNORECASE)
TOTAL = re.compile(
    r"^$|gesamt|[合总総總][计計]"
    r"|\b(total(e?s?|[it])|totaal|totaux|sum|s[ou]mm?[ae]|all(?! other))\b",
    re.IGNORECASE,
)
# Published totals are rounded apart from their cells, and may be off by this share.
ROUNDING = 0.02


def read(table, rows, cols, decimal=None):
    """Return the table as a DataFrame, and its totals as two Series in the table's order."""
    table, rows, cols = sheets = [Sheet(source) for source in (table, rows, cols)]
    rows.stand_up()
    cols.stand_up()
    table.find_table(cols)
    rows.find_totals(table.cells.index)
    cols.find_totals(table.cells.columns)
    T, r, c = numbers(sheets, decimal)
    T, r = match(T, r, "row", table, rows)
    T, c = match(T.T, c, "column", table, cols)
    T = T.T
    # What looks like a line of totals is none, if the grand totals agree only with it.
    gap = np.nansum(r) - np.nansum(c)
    without = np.nansum(r.drop(suspects(T, r))) - np.nansum(c.drop(suspects(T.T, c)))
    if abs(without) <= abs(gap) + ROUNDING * np.nansum(r.abs()):
        r = r.drop(shared_totals(T, r, "row", table, rows))
        c = c.drop(shared_totals(T.T, c, "column", table, cols))
    T = T.loc[r.index, c.index].rename_axis(index=T.index.name)
    return table.filled(T), rows.filled(r).iloc[:, 0], cols.filled(c).iloc[:, 0]


def prefer(choices, test):
    return list(filter(test, choices)) or choices


def key(label):
    """Reduce a label to what counts: not case, spacing, or an apostrophe that guards a formula."""
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\s\u200b\ufeff]|^'(?=[-+=@])", "", label)


def decode(raw):
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook, not text. Save the sheet as CSV UTF-8.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) / 4:
        # UTF-16 with no mark: the high byte of each digit and separator is zero.
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Windows-1252 would take nearly any bytes, so look for pieces of UTF-8, or another script.
        if re.search(rb"^\xef\xbb\xbf|[\xc2\xc3][\x80-\xbf]|[\xa1-\xff]{4}", raw):
            raise
        return raw.decode("cp1252")


def split(text):
    """Return the separator, and the cells of each line."""

    def lines(separator):
        file = io.StringIO(text, newline=None)
        return csv.reader(file, delimiter=separator, skipinitialspace=True)

    declared = re.match(r'"?sep=([^"\r\n])', text, re.IGNORECASE)
    for separators in [declared[1]] if declared else ["\t;|,", ": "]:
        counts = {
            s: sum(any(FIGURES.fullmatch(cell) for cell in line[1:]) for line in lines(s))
            for s in separators
        }
        # Commas also stand in numbers and titles, so any earlier separator that does well wins,
        # unless a later one is the first to cut all lines alike.
        good = [s for s in separators if counts[s] > max(counts.values()) / 2]
        for separator in prefer(good, lambda s: len(set(map(len, filter(any, lines(s))))) == 1):
            return separator, [[cell.strip() for cell in line] for line in lines(separator)]
    raise ValueError("no line has a label and then a number.")


def parse(cells, decimal):
    """Read cells with this decimal mark. NaN stands for what is no number."""
    point, other = re.escape(decimal), "," if decimal == "." else "."
    thousands = f"[{other}'\u2019 \xa0\u2009\u202f]"
    plain = rf"(\d+{point}?\d*|{point}\d+)([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d?\d?(?P<gap>{thousands})(\d\d\d?(?P=gap))*\d\d\d({point}\d*)?"
    valid, grouping = re.compile(rf"[-+]?({plain}|{grouped})"), re.compile(thousands)

    def number(cell):
        cell = {"true": "1", "false": "0"}.get(cell.lower(), cell).replace("\N{MINUS SIGN}", "-")
        return float(grouping.sub("", cell).replace(",", ".")) if valid.fullmatch(cell) else np.nan

    return cells.map(number).replace([np.inf, -np.inf], np.nan)


class Sheet:
    """One file: its ``grid`` of text by line number, and the labelled ``cells`` found in it."""

    def __init__(self, source):
        self.name = getattr(source, "name", source)
        try:
            # This is how read_csv opens a file, so compressed ones work too.
            with get_handle(source, "rb", compression="infer", is_text=False) as file:
                self.separator, lines = split(decode(file.handle.read()))
        except UnicodeError:
            raise self.error("not UTF-8, UTF-16 or Windows-1252. Save it as CSV UTF-8.") from None
        except Exception as error:  # Each kind of compression has errors of its own.
            raise self.error(getattr(error, "strerror", None) or error) from None
        self.grid = pd.DataFrame(dict(enumerate(itertools.zip_longest(*lines, fillvalue=""))))
        self.grid.index += 1

    def error(self, cause):
        return ValueError(f"{self.name}: {cause}")

    def warn(self, finding):
        warnings.warn(f"{self.name}: {finding}", stacklevel=2)

    def entries(self):
        """Return the filled cells of each line, but for titles and notes, which have only one."""
        lines = {}
        for number, *line in self.grid.itertuples():
            cells = list(filter(None, line))
            if len(cells) > 1:
                lines[number] = cells
            elif cells and not line[0] and FIGURES.fullmatch(cells[0]):
                lines[number] = ["", *cells]
        return lines

    def stand_up(self):
        """Turn a line of labels above a line of totals into two columns."""
        lines = self.entries()
        if len(lines) == 2 and len(lines[max(lines)]) > 2:
            self.grid = pd.DataFrame(self.grid.loc[list(lines)].to_numpy().T)
            self.grid.index += 1

    def find_table(self, cols):
        """Take for the header the line that has most of the labels in ``cols``."""
        lines = cols.entries().values()
        known = {key(label) for label, *rest in lines if any(map(FIGURES.fullmatch, rest))}
        hits = self.grid.iloc[:, 1:].apply(lambda line: len(known & set(map(key, line))), axis=1)
        top = hits.idxmax()
        body = self.grid.loc[[number for number in self.entries() if number > top]]
        if not hits[top] or body.empty:
            raise self.error(
                f"no header above the numbers has the labels in {cols.name}. "
                "The order of the files is table, row totals, column totals."
            )
        header = self.grid.loc[top]
        left, *used = body.columns[(body != "").any()]
        if key(header[left]) in known and not header[used[-1]]:
            header = header.shift(fill_value="")  # R writes no corner above the labels.
        for column in used:
            if not header[column]:
                raise self.error(
                    f"line {(body[column] != '').idxmax()} has a cell under no label. "
                    "Label its column, or quote any number that holds the separator."
                )
        labels = pd.Index(list(body[left]), name=header[left] or None)
        self.cells = pd.DataFrame(body[used].to_numpy(), labels, list(header[used]))

    def find_totals(self, labels):
        """Take the lines below the header, if there is one. ``labels`` are the table's."""
        lines, known = self.entries(), Counter(map(key, labels))
        names = [key(line[0]) for line in lines.values()]
        above = list(itertools.takewhile(lambda n: key(lines[n][0]) not in known, lines))
        # The header is the last line of words above the labels. Failing that it is the first line,
        # such as "product,2024", unless the table needs that line.
        words = [number for number in above if not FIGURES.fullmatch(lines[number][-1])]
        spare = names and names.count(names[0]) > known[names[0]]
        top = words[-1] if words else min(lines) if spare else 0
        body = self.grid.loc[[number for number in lines if number > top]]
        body = body.loc[:, (body != "").any()]
        if body.empty:
            raise self.error("no line below the header has a label and a number.")
        if body.shape[1] > 2:
            raise self.error(
                f"line {(body.iloc[:, 2] != '').idxmax()} has a third column. Give a label and one "
                "total on each line, and quote any number that holds the separator."
            )
        self.cells = pd.DataFrame({"total": body.iloc[:, 1].to_numpy()}, list(body.iloc[:, 0]))

    def holding(self, marks):
        return self.cells.map(lambda text: any(mark in text for mark in marks))

    def cell(self, mask):
        """Name the first cell that is marked."""
        i, j = np.argwhere(mask)[0]
        row, column = self.cells.index[i], self.cells.columns[j]
        return f"{self.cells.iloc[i, j]!r} (row {row!r}, column {column!r})"

    def readings(self):
        """Return the numbers under each decimal mark that fits, or under "" if it is all one."""
        read = {mark: parse(self.cells, mark) for mark in ".,"}
        bad = {mark: (x.isna() & (self.cells != "")).to_numpy() for mark, x in read.items()}
        if (bad["."] & bad[","]).any():
            raise self.error(f"{self.cell(bad['.'] & bad[','])} is not a number.")
        if bad["."].any() and bad[","].any():
            raise self.error(
                f"{self.cell(bad[','])} needs a decimal point, but {self.cell(bad['.'])} a decimal "
                "comma. Write all its numbers one way."
            )
        if read["."].equals(read[","]):
            return {"": read["."]}
        marks = [mark for mark in read if not bad[mark].any()]
        return {mark: read[mark] for mark in prefer(marks, lambda m: has_totals(read[m]))}

    def filled(self, x):
        """Refuse empty cells: they may mean zero, or unknown."""
        for i, j in np.argwhere(x.isna()):
            raise self.error(
                f"row {x.index[i]!r}, column {x.columns[j]!r} is empty. Write 0 if it is zero."
            )
        return x


def numbers(sheets, decimal):
    """Return the numbers of the three files, judging from all of them what 1.234 or 1,234 is."""
    readings = [sheet.readings() for sheet in sheets]
    if decimal:
        readings = [{decimal: read[decimal]} if len(read) > 1 else read for read in readings]
    choices = likely(readings, [sheet.separator for sheet in sheets])
    # Three files in the standard format are read as that, even against the look of their sizes.
    standard = all(s.separator == "," and not s.holding(",").any(axis=None) for s in sheets)
    for sheet, marks in zip(sheets, zip(*choices, strict=True), strict=True):
        if len(set(marks)) > 1:
            doubt = (
                f"{sheet.cell(sheet.holding('.,'))} is ambiguous: its mark may set off decimals "
                "or thousands. Name the decimal mark with --decimal . or --decimal ,"
            )
            if not standard:
                raise sheet.error(doubt)
            sheet.warn(f"{doubt} (a decimal point is assumed).")
    return [read[mark] for read, mark in zip(readings, choices[0], strict=True)]


def likely(readings, separators):
    """Return the choices of a decimal mark for each file that the evidence leaves open."""

    def size(x):
        rows = [not TOTAL.search(label) for label in x.index]
        columns = [x.shape[1] == 1 or not TOTAL.search(label) for label in x.columns]
        return abs(np.nansum(x.loc[rows, columns]))

    sizes = {
        choice: [size(read[mark]) for read, mark in zip(readings, choice, strict=True)]
        for choice in itertools.product(*readings)
    }

    def spread(choice):
        return max(sizes[choice]) / min(sizes[choice]) if min(sizes[choice]) else math.inf

    def consistent(choice):
        """Say whether each separator goes with one mark."""
        saved = {(s, mark) for s, mark in zip(separators, choice, strict=True) if mark}
        return len(saved) == len(dict(saved))

    # Row and column totals that agree to the last digit do not do so by chance.
    choices = prefer(list(sizes), lambda c: math.isclose(*sizes[c][1:]))
    # Between commas the mark is a point, unless a file proves otherwise.
    customary = prefer(choices, consistent)
    customary = prefer(customary, lambda c: (",", ",") not in zip(separators, c, strict=True))
    # A table is about as large as its totals. If that goes against custom, nothing is settled.
    least = min(map(spread, choices))
    fitting = [c for c in choices if least > 3 or spread(c) <= 1.5 * least]
    left = [c for c in customary if c in fitting]
    if not left:
        return customary + choices
    # A file with another separator is weak evidence, so the sizes must lean the same way.
    shown = {marks[0] for marks in zip(*left, strict=True) if len(set(marks)) == 1}
    left = prefer(left, lambda c: set(c) <= shown and spread(c) == least)
    # Custom cannot speak for a point in one file and for a comma in the next.
    guessed = {mark for mark, read in zip(left[0], readings, strict=True) if len(read) > 1}
    return left + fitting if len(guessed) > 1 else left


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
