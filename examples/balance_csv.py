"""Move a table in a CSV file to the totals in two others.

The table has labels in its first row and column. Each file of totals has a header, and a label and
a number on each line. With no files given, a small made-up table is used.
"""

import argparse
import io
import sys

import numpy as np
import pandas as pd

import hsops as hs

TABLE = "product,north,south,west\nwheat,120,40,0\nmaize,35,210,60\nrice,5,18,90\n"
ROWS = "product,total\nrice,130\nwheat,170\nmaize,320\n"
COLS = "region,total\nnorth,175\nsouth,280\nwest,165\n"


def read(source):
    dialect = {"sep": None, "engine": "python", "skipinitialspace": True, "encoding": "utf-8-sig"}
    # Labels stay text, so that the codes 22 and 022 match the header, and NA is no missing value.
    return pd.read_csv(
        source, index_col=0, converters={0: str}, keep_default_na=False, na_values=[""], **dialect
    )


parser = argparse.ArgumentParser(description=__doc__)
for name, sample in ("table", TABLE), ("rows", ROWS), ("cols", COLS):
    parser.add_argument(name, nargs="?", default=io.StringIO(sample))
parser.add_argument("--output", default=sys.stdout)
files = parser.parse_args()

# With no targets, project only turns the table into floats, and names any cell that is no number.
T, rows, cols = hs.project(read(files.table)), read(files.rows), read(files.cols)
# Each cell moves in proportion to its size, and none changes sign.
lower, upper = np.where(T < 0, -np.inf, 0), np.where(T > 0, np.inf, 0)
found = hs.nearest(T, rows=rows, cols=cols, variance=T.abs(), lower=lower, upper=upper)
found.x.round(6).to_csv(files.output)
