"""Where the labels and the numbers stand among the cells of a file."""

import itertools
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from ._text import FIGURES, decode, has_figures, key, prefer, split


def is_heading(cell):
    return not FIGURES.fullmatch(cell) or re.fullmatch(r"(19|20)\d\d", cell)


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

    def words(self):
        cells = set(self.grid.to_numpy().flat)
        return {key(cell) for cell in cells if cell and not FIGURES.fullmatch(cell)}

    def stand_up(self, table):
        """Turn a line of labels above a line of totals into two columns."""
        lines = self.entries()
        least = max(3, max(map(len, lines.values()), default=0) - 1)
        wide = [n for n in lines if len(lines) == 2 or len(lines[n]) >= least]
        if len(wide) != 2:
            return
        upper, lower = (lines[n] for n in wide)
        # Two cells by two may as well be a header and one total, so ask the table.
        across = set(map(key, upper)) <= table.words() and FIGURES.fullmatch(lower[0])
        if across or sum(bool(FIGURES.fullmatch(cell)) for cell in lower[1:]) > 1:
            self.grid = pd.DataFrame(self.grid.loc[wide].to_numpy().T)
            self.grid.index += 1

    def lead_with_labels(self, other):
        """Move the column whose words ``other`` shares to the front, and drop a row count."""
        words = other.words()
        hits = self.grid.apply(lambda column: len(words & set(map(key, column))))
        first = (self.grid != "").any().idxmax()
        if hits[first] or hits.max() < max(2, len(self.entries()) / 2):
            return
        self.grid.insert(0, -1, self.grid.pop(hits.idxmax()))
        # pandas and R number the rows, in a column with no heading.
        counts = [[str(i + start) for i in range(len(self.entries()) - 1)] for start in (0, 1)]
        if list(filter(None, self.grid[first])) in counts:
            del self.grid[first]

    def find_table(self, cols):
        """Take for the header the line that has most of the labels in ``cols``."""
        lines = cols.entries().values()
        known = {key(label) for label, *rest in lines if has_figures(rest)}
        hits = self.grid.iloc[:, 1:].apply(lambda line: len(known & set(map(key, line))), axis=1)
        top = hits.idxmax()
        lines = {number: line for number, line in self.entries().items() if number > top}
        widest = max(map(len, lines.values()), default=0)
        body = self.above_notes(lines, lambda line: len(line) < widest)
        if not hits[top] or body.empty:
            raise self.error(
                f"no header above the numbers has the labels in {cols.name}. "
                "The order of the files is table, row totals, column totals."
            )
        header = self.grid.loc[top].copy()
        left, *used = body.columns
        if used and key(header[left]) in known and not header[used[-1]]:
            header = header.shift(fill_value="")  # R writes no corner above the labels.
        used = [j for j in used if key(header[j]) in known or has_figures(body[j])]
        if not used:
            raise self.error("each line needs a label and then its numbers.")
        if not header[used[-1]] and all(body[used[-1]]):
            header[used[-1]] = "(unlabelled total)"  # Refused later, unless it adds up.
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
        # The header is the last line above the labels to end in a word or a year. Failing that it
        # is the first line, unless the table needs that line.
        headings = [number for number in above if is_heading(lines[number][-1])]
        spare = names and names.count(names[0]) > known[names[0]]
        top = headings[-1] if headings else min(lines) if spare else 0
        lines = {number: line for number, line in lines.items() if number > top}
        body = self.above_notes(lines, lambda line: key(line[0]) not in known)
        if body.shape[1] < 2:
            raise self.error("no line below the header has a label and a number.")
        left, *used = body.columns
        total, *more = prefer(used, lambda j: has_figures(body[j]))
        if more:
            raise self.error(
                f"line {(body[more[0]] != '').idxmax()} has a third column. Give a label and one "
                "total on each line, and quote any number that holds the separator."
            )
        self.cells = pd.DataFrame({"total": body[total].to_numpy()}, list(body[left]))

    def above_notes(self, lines, odd):
        """Return the filled columns of ``lines``, less last lines such as "Source: FAO, 2024"."""

        def note(number):
            label, *rest = lines[number]
            return odd(lines[number]) and (re.search(r":\s", label) or not has_figures(rest))

        body = self.grid.loc[list(itertools.dropwhile(note, reversed(lines)))[::-1]]
        return body.loc[:, (body != "").any()]

    def holding(self, marks):
        return self.cells.map(lambda text: any(mark in text for mark in marks))

    def cell(self, mask):
        """Name the first cell that is marked."""
        i, j = np.argwhere(mask)[0]
        row, column = self.cells.index[i], self.cells.columns[j]
        return f"{self.cells.iloc[i, j]!r} (row {row!r}, column {column!r})"

    def filled(self, x):
        """Refuse empty cells: they may mean zero, or unknown."""
        for i, j in np.argwhere(x.isna()):
            raise self.error(
                f"row {x.index[i]!r}, column {x.columns[j]!r} is empty. Write 0 if it is zero."
            )
        return x
