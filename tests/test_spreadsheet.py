"""balance_csv.py reads files however they were saved, or says in one line why it cannot."""

import gzip
import io
import random
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import balance_csv
import spreadsheet

FILES = "table.csv", "rows.csv", "cols.csv"
TABLE, ROWS, COLS = "p,a,b\nx,1,2\ny,3,5\n", "p,t\nx,6\ny,16\n", "r,t\na,8\nb,14\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(table=TABLE, rows=ROWS, cols=COLS):
    for name, text in zip(FILES, (table, rows, cols), strict=True):
        if text is not None:
            Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return FILES


def values(files, **options):
    return [x.to_numpy().tolist() for x in spreadsheet.read(*files, **options)]


def as_people_save(rng, header, lines):
    """Write lines of a label and numbers in a style drawn at random."""
    separator = rng.choice(",;\t")
    marks = rng.choice([("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), ("\xa0", ",")])
    if rng.random() < 0.4:
        lines = [*lines, ["Total", *map(sum, list(zip(*lines, strict=True))[1:])]]
    if len(header) > 2 and rng.random() < 0.4:
        header, lines = [*header, "TOTAL"], [[*line, sum(line[1:])] for line in lines]
    style = str.maketrans(dict(zip(",.", marks, strict=True)))
    grid = [header] + [[label, *(f"{v:,}".translate(style) for v in x)] for label, *x in lines]
    case = rng.choice([str, str.upper, lambda cell: f" {cell.replace(' ', '  ')} "])
    frame = pd.DataFrame(grid).map(case)
    for _ in range(rng.randrange(3)):
        frame.insert(rng.randint(0, frame.shape[1]), rng.random(), "")
    text = frame.to_csv(sep=separator, header=False, index=False).splitlines()
    text.insert(rng.randint(0, len(text)), rng.choice(["", separator * 3]))
    above = rng.choice(["", f"sep={separator}\n", "Harvest\n\n", "Harvest, 2024\n"])
    text = above + rng.choice(["\n", "\r\n", "\r"]).join([*text, rng.choice(["", "Provisional"])])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("seed", range(40))
def test_each_file_may_be_saved_its_own_way(seed):
    rng = random.Random(seed)
    table = [["maïs", 1200.5, 40, 0], ["rye, dark", 35, 2100, -60], ["NA", 5, 18, 1234567]]
    rows = [["NA", 1234600], ["maïs", 1300.25], ["rye, dark", 2100]]
    cols = [["022", 2200], ["22", 1250.25], ["Côte d\u2019Or", 1234550]]
    files = save(
        as_people_save(rng, ["crop", "22", "022", "Côte d\u2019Or"], table),
        as_people_save(rng, ["crop", "total"], rows),
        as_people_save(rng, ["region", "total"], cols),
    )
    cells = [line[1:] for line in table]
    assert values(files) == [cells, [1300.25, 2100, 1234600], [1250.25, 2200, 1234550]]


@pytest.mark.parametrize(
    "files",
    [
        {"table": '"a" "b"\n"x" 1 2\n"y" 3 5\n'},
        {"table": "sep=~\np~a~b\nx~1~2\ny~3~5\n"},
        {"table": "Harvest,in tonnes,2024\n,Regions,\n,a,b\nCereals,,\nx,1,2\ny,3,5\n,4,7\n"},
        {"table": "p,a,b,Sum\nx,1,2,3\ny,3,5,8.1\nAll crops,4,7,\n"},
        {"table": "p,A,b\nx,1,2\ny,3,5\n", "rows": "X ,6\ny,16\n", "cols": "r,2024\nb,14\na,8\n"},
        {"table": ",0,1\n0,1,2\n1,3,5\n", "rows": "0,1\n0,6\n1,16\n", "cols": ",0\n0,8\n1,14\n"},
        {"table": "p,a,b\nx,1,2\nX,3,5\n", "rows": "p,t\nX,16\nx,6\n"},
        {"table": "p,a,b\nx;1,1,2\ny;2,3,5\n", "rows": "p,t\nx;1,6\ny;2,16\n"},
        {"table": "p,a,b\n,1,2\ny,3,5\n", "rows": ",0\ny,16\n,6\n"},
        {"table": "p,a,b\nx,True,2\ny,3,5\n", "rows": ROWS + ",22\n"},
        {"rows": "p,y,x\nt,16,6\n", "cols": "Targets\nb,a,Total\n14,8,22\n"},
        {"table": "p,a,b\nx,1,2\nTotal SA,3,5\n", "rows": "p,t\nx,6\nTotal SA,16\n"},
        {"rows": ",y,x\nt,16,6\n", "cols": "b,a\n14,8\n"},
        {"cols": "Targets, 2024\nb,a,Total\n14,8,22\n"},
        {"rows": "Targets, in tonnes\np,2024\nx,6\ny,16\n"},
        {"table": TABLE + "\nSource: FAO, 2024\n", "rows": ROWS + "Provisional, see text\n"},
        {"table": "p,a,b,\nx,1,2,3\ny,3,5,8\n,4,7,11\n"},
        {"table": ",p,a,b\n0,x,1,2\n1,y,3,5\n", "rows": '"","p","t"\n"1","y",16\n"2","x",6\n'},
        {"table": "a,b,p\n1,2,x\n3,5,y\n", "rows": "t,p\n16,y\n6,x\n"},
        {"table": "p,a,Note,b\nx,1,new,2\ny,3,,5\n", "rows": "p,t,Note\nx,6,new\ny,16,\n"},
        {"table": "p,a,b\nx,$1.00,$ 2\ny,3,5\n", "rows": "p;t\nx;6,00 $\ny;16\n"},
        {"table": "p,a,b\n\u200fx,\u200e1,\uff12\uff0e\uff10\ny\0,3,5\n".encode("utf-32")},
    ],
)
def test_other_layouts(files):
    assert values(save(**files)) == [[[1, 2], [3, 5]], [6, 16], [8, 14]]


def test_a_total_of_zero_is_left_out_too():
    files = save(TABLE + "Total,4,7", "p,t\nx,-5\ny,5\nTotal,0", "r,t\na,-2\nb,2")
    assert values(files) == [[[1, 2], [3, 5]], [-5, 5], [-2, 2]]


def test_a_line_is_no_total_if_the_grand_totals_need_it():
    files = save("p,a,b\nx,1,2\nAll Saints,1,2\n", "p,t\nx,11\nAll Saints,11\n")
    assert values(files)[1] == [11, 11]


@pytest.mark.parametrize(
    "table", [",a,b\nx,1,2\ny,3,5", "a,b\nx,1,2\ny,3,5", ",,a,b\n,x,1,2\n,y,3,5"]
)
def test_an_empty_corner_stays_empty(table, capsys):
    balance_csv.main(save(table))
    assert capsys.readouterr().out == ",a,b\nx,2.0,4.0\ny,6.0,10.0\n"


def test_compressed_table():
    Path("table.csv.gz").write_bytes(gzip.compress(TABLE.encode()))
    assert values(["table.csv.gz", *save(None)[1:]])[0] == [[1, 2], [3, 5]]


@pytest.mark.parametrize(
    ("table", "rows", "cols", "expected"),
    [
        ("x,1.200,2.400", "x,3.600", "a,1.200\nb,2.400", 1.2),
        ("x,1.200,2.400", 'x,"3.600,5"', 'a,"1.200,5"\nb,2.400', 1200),
        ('x,"1,200","2,400"', 'x,"3,600"', 'a,"1,200"\nb,"2,400"', 1200),
        ("x;1.200;2.400", "x;3.600", "a;3.000\nb;600\nTotal;3.600", 1200),
        ("x;1.200;40", "x;1.300", "a;1.250\nb;50", 1200),
        ("x;1.200;900", "x;2.300", "a;1.250\nb;1.050", 1200),
        ("x;1.200;2.400", "x,3700.5", "a,1250.5\nb,2450", 1200),
        ("x;1,200;2,400", "x,3.7", "a,1.25\nb,2.45", 1.2),
        ("x;1.200;9000", "x;9000,5", "a;1000,5\nb;8000", 1200),
        ("x;1.200;9000", "x;9000.5", "a;1000.5\nb;8000", 1.2),
    ],
)
def test_the_three_files_settle_the_number_format(table, rows, cols, expected):
    header = "p;a;b\n" if ";" in table else "p,a,b\n"
    assert values(save(header + table, rows, cols))[0][0][0] == expected


@pytest.mark.parametrize(("decimal", "expected"), [(".", 1.2), (",", 1200)])
def test_an_ambiguous_format_must_be_named(decimal, expected):
    files = save("p;a;b\nx;1.200;2.400", "p;t\nx;3.600", "r;t\na;1.200\nb;2.400")
    with pytest.raises(ValueError, match=r"table.csv: '1.200'.*ambiguous.*--decimal"):
        values(files)
    assert values(files, decimal=decimal)[2][0] == expected


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"rows": None}, "rows.csv: No such file"),
        ({"cols": ""}, "cols.csv: no line"),
        ({"table": b"PK\x03\x04"}, "table.csv: this is a workbook"),
        ({"rows": "p,t\nшлюзы,6".encode("cp1251")}, "rows.csv: not UTF-8"),
        ({"rows": "p,t\né,6\n".encode() + b"\xe8,16"}, "rows.csv: not UTF-8"),
        *[
            ({"table": f"p;a;b\nx;1;{cell}\ny;3;5"}, r"table.csv: .*row 'x', column 'b'")
            for cell in ["", "n/a", "inf", "1e999", "5%", "(2)", "2²", "1 2", "1 234.567,8", "1_0"]
        ],
        ({"table": "p;a;b\nx;1.5;2\ny;3;5,5"}, "table.csv: '1.5'.*point, but '5,5'"),
        ({"table": "p,a,b\nx,1,2\ny,3,5,000"}, "table.csv: line 3 has a cell under no label"),
        ({"rows": "p,t\nx,6\ny,16,000"}, "rows.csv: line 3 has a third column"),
        ({"rows": "p,2023,2024\nx,6,\ny,,16"}, "rows.csv: line 3 has a third column"),
        ({"rows": "p,t\nx,6\nz,16"}, "rows.csv: .*table.csv.*no total for 'y'.*for 'z'"),
        ({"rows": "p,t\nz,1\nx,6\ny,16"}, "rows.csv: .*no numbers for 'z'"),
        (
            {
                "table": "p;a;b\nx;351;1.089\ny;101;120",
                "rows": "x;1922\ny;233.0",
                "cols": "a;560\nb;1595",
            },
            "table.csv: '1.089'.*ambiguous",
        ),
        (
            {"table": "p;a;b\nx;1.125;2.250", "rows": 'x,"3,375"', "cols": "a;1.125\nb;2.250"},
            "table.csv: '1.125'.*ambiguous",
        ),
        ({"rows": ",t\n,6\n,16"}, "rows.csv: no line below the header"),
        ({"table": "p,a,b\nx,1$2,2\ny,3,5"}, "table.csv: '1.2'.* not a number"),
        ({"table": "p,a,b\nx,$1,2\ny,3,5", "rows": "x,€6\ny,16"}, "rows.csv: . and € are mixed"),
        ({"table": "p,a,b,\nx,1,2,4\ny,3,5,9"}, "table.csv.*unlabelled total"),
        ({"table": "p,a,b\nx,1,2\ny,n/a,n/a"}, "table.csv: 'n/a'"),
        ({"table": "p,a,b\nx,1,n/a\ny,3,n/a"}, "table.csv: 'n/a'"),
        ({"rows": "p,t\nx,6\ny,n/a"}, "rows.csv: 'n/a'"),
        ({"rows": ROWS + "X,1"}, "rows.csv: the label 'x' stands twice"),
        ({"rows": COLS, "cols": ROWS}, "table.csv: .*order of the files"),
        ({"table": TABLE + "Total,4,9"}, "table.csv.*'Total'.*sum of all the others"),
        ({"table": TABLE + "Total,4,9", "rows": ROWS + "Total,22"}, "table.csv: 'Total'"),
        ({"table": "p,a,b\nx,0,0\ny,3,5"}, "table.csv, rows.csv, cols.csv: .*row 'x' needs 6"),
    ],
)
def test_a_fault_gets_one_line_and_spares_the_output(files, message):
    Path("out.csv").write_text("earlier")
    with pytest.raises(SystemExit, match=message) as stop:
        balance_csv.main([*save(**files), "--output", "out.csv"])
    assert "\n" not in stop.value.code
    assert Path("out.csv").read_text() == "earlier"


def test_a_failed_write_spares_the_output(monkeypatch):
    def fill_the_disk(self, path):
        Path(path).write_text("p,a")
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(SystemExit, match="out.csv: No space"):
        balance_csv.main([*save(), "--output", "out.csv"])
    assert Path("out.csv").read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {*FILES, "out.csv"}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"table": TABLE + "Razem,4,7"}, "table.csv: 'Razem' is left out"),
        (
            {"table": "p,a,b\nx,1.001,2\ny,3,5", "rows": "x,300\ny,700", "cols": "a,400\nb,600"},
            "point is",
        ),
        ({"rows": "p,t\nx,6\ny,17"}, "add up to 23 but cols to 22"),
    ],
)
@pytest.mark.filterwarnings("default::hsops.InconsistentMarginsWarning")
def test_a_doubt_gets_a_warning(files, message, capsys):
    balance_csv.main(save(**files))
    out, err = capsys.readouterr()
    assert message in err
    assert (out.count("\n"), err.count("\n")) == (3, 1)


def test_totals_under_an_unknown_name_on_both_sides_get_a_warning():
    table = "p,a,b,Razem\nx,1,2,3\ny,3,5,8\nRazem,4,7,11"
    with pytest.warns(UserWarning, match="table.csv: 'Razem' is the sum.*Name it Total"):
        values(save(table, ROWS + "Razem,22", COLS + "Razem,22"))


def test_formulas_stay_text_and_are_read_again(capsys):
    files = save("@p,=a,-5\n+x,1,2\n-y,3,5", "p,t\n+x,6\n-y,16", "r,t\n=a,8\n-5,14")
    balance_csv.main([*files, "--output", "table.csv"])
    balance_csv.main(files)
    doubled = "'@p,'=a,-5\n'+x,2.0,4.0\n'-y,6.0,10.0\n"
    assert Path("table.csv").read_text() == doubled
    assert capsys.readouterr() == (doubled, "")


def test_small_numbers_are_not_rounded_away(capsys):
    balance_csv.main(save(TABLE, "p,t\nx,6e-9\ny,16e-9", "r,t\na,8e-9\nb,14e-9"))
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    assert_allclose(found, [[2e-9, 4e-9], [6e-9, 10e-9]])
