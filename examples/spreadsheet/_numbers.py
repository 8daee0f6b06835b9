"""Which of . and , is the decimal mark, judged from the three files together."""

import itertools
import math
import re

import numpy as np

from ._text import prefer
from ._totals import TOTAL, has_totals

CURRENCY = "[$£¥€₹₩]"
# Full-width figures, the minus sign and the en dash. NFKC would also make 22 of 2².
PLAIN = {code + 0xFEE0: code for code in b"0123456789+-.,"} | {0x2212: "-", 0x2013: "-"}


def numbers(sheets, decimal):
    """Return the numbers of the three files, judging from all of them what 1.234 or 1,234 is."""
    seen = set()
    for sheet in sheets:
        seen |= set(re.findall(CURRENCY, "".join(sheet.cells.to_numpy().flat)))
        if len(seen) > 1:
            raise sheet.error(f"{' and '.join(sorted(seen))} are mixed. Convert to one currency.")
    readings = [readings_of(sheet) for sheet in sheets]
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


def readings_of(sheet):
    """Return the numbers under each decimal mark that fits, or under "" if it is all one."""
    read = {mark: parse(sheet.cells, mark) for mark in ".,"}
    bad = {mark: (x.isna() & (sheet.cells != "")).to_numpy() for mark, x in read.items()}
    if (bad["."] & bad[","]).any():
        raise sheet.error(
            f"{sheet.cell(bad['.'] & bad[','])} is not a number. Write it like 0, -60 or 1.5."
        )
    if bad["."].any() and bad[","].any():
        raise sheet.error(
            f"{sheet.cell(bad[','])} needs a decimal point, but {sheet.cell(bad['.'])} a decimal "
            "comma. Write all its numbers one way."
        )
    if read["."].equals(read[","]):
        return {"": read["."]}
    marks = [mark for mark in read if not bad[mark].any()]
    return {mark: read[mark] for mark in prefer(marks, lambda m: has_totals(read[m]))}


def parse(cells, decimal):
    """Read cells with this decimal mark. NaN stands for what is no number."""
    point, other = re.escape(decimal), "," if decimal == "." else "."
    thousands = f"[{other}'\u2019 \xa0\u2009\u202f]"
    plain = rf"(\d+{point}?\d*|{point}\d+)([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d?\d?(?P<gap>{thousands})(\d\d\d?(?P=gap))*\d\d\d({point}\d*)?"
    valid, grouping = re.compile(rf"[-+]?({plain}|{grouped})"), re.compile(thousands)

    def number(cell):
        cell = {"true": "1", "false": "0"}.get(cell.lower(), cell).translate(PLAIN)
        cell = re.sub(rf"\s*{CURRENCY}\s*(?=$|-)|(?<![\d.,]){CURRENCY}\s*", "", cell, count=1)
        return float(grouping.sub("", cell).replace(",", ".")) if valid.fullmatch(cell) else np.nan

    return cells.map(number).replace([np.inf, -np.inf], np.nan)
