"""Where the labels and the numbers stand among the cells of a file."""

import itertools
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from ._text import FIGURES, decode, key, split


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

    def filled(self, x):
        """Refuse empty cells: they may mean zero, or unknown."""
        for i, j in np.argwhere(x.isna()):
            raise self.error(
                f"row {x.index[i]!r}, column {x.columns[j]!r} is empty. Write 0 if it is zero."
            )
        return x
