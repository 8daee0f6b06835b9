"""Every example and benchmark runs, at a small size, and prints what it is there to show."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TINY = r"\de-(09|1\d)"
SHOWS = {
    "quickstart": r"1\.017506396370.*LSQR +\d\.\de-1",
    "known_kernels": rf"covariance: off by {TINY}.*density: off by {TINY}",
    "kernel_accuracy": rf"off by {TINY}.*Drew",
    "love_capacitor": r"u\(0\) = 1\.919031993127",
    "karhunen_loeve": rf"off by {TINY}.*99\.0%",
    "random_field": r"0\.2227493616.*94\.9%",
    "deblurring": r"data 0\.3\d+, of lstsq 0\.0",
    "abel_inversion": r"of lstsq 0\.0[12].*step \d 0\.1",
    "tracy_widom": r"mean -1\.2065335\d.*mean -1\.7710868\d",
    "fox_li": r"0\.999064184\d\+0\.011265874\dj, loses 0\.17%",
    "structured_operators": r"(99\.\d|100\.0)% of nodes.*and 1\.000 after",
    "finite_elements": r"transfer: (6\.\d{10}).*corrected transfer: \1",
    "sparse_by_admm": r"^1\d of 80",
    "doubly_stochastic": "converged=True",
    "update_counts": r"variance=old: error \d\.\d%, 0 negative",
    "controlled_rounding": "controlled: the cells add up to 100",
    "binary_tomography": r"1/2: 7\d\d wrong.*and the noisy copy: [23]\d\d wrong",
    "transport": r"projection (0\.\d{9}).*linprog \1",
    "subtotals": r"survey: off by 110.*row totals: off by 77.*subtotals: off by 58",
    "detrended_kernel": r"0: variance 0\.16666667.*1: variance 0\.06666667",
    "balance_csv": r"wheat,129\.742",
    "contingency_table": r"survey: 4\d\d.*rescale: 1\d\d.*nearest: 1\d\d.*project_tensor: 2\d\d",
    "rake_survey": r"population: (\d\d)\.\d%.*unweighted: (?!\1).*raked: \1.*bounded: \1",
    "jax_layer": r"wanted (\[.*?\])(.*found \1){3}",
    "entropic_transport": r"1e-05: cost (0\.\d+),.*without entropy: cost \1",
    "zarr_cluster": TINY,
    "paper_experiments": r"Feasible: DR 600, MAP 600.*paper_integer\.png",
    "benchmarks/projection": "New process",
    "benchmarks/sizes": r"LSQR.*hsops nearest.*Drew",
    "benchmarks/kernels": "sparse",
    "benchmarks/equations": "rank 10",
    "benchmarks/tensor_products": rf"differ by {TINY}.*Projection",
    "benchmarks/splitting": "dykstra",
    "benchmarks/nearest": "Birkhoff at",
    "benchmarks/tables": "Sparse rescale at",
    "benchmarks/surveys": rf"speed over groupby.*differ by {TINY}.*memory",
    "benchmarks/containers": "0 bytes spilled",
}
# These scripts have a thumbnail in the gallery, so each must draw a picture.
IN_GALLERY = re.findall(r" \.\./examples/(\w+)\.py", (ROOT / "docs/examples.md").read_text("utf-8"))
WITHOUT_PICTURE = ["quickstart", "balance_csv", "zarr_cluster"]


def test_every_script_is_listed():
    scripts = {
        p.relative_to(ROOT / "examples").with_suffix("").as_posix()
        for p in ROOT.glob("examples/**/[!_]*.py")
    }
    assert scripts == {*SHOWS, "figures", "benchmarks/measure"}


def test_every_example_is_in_the_gallery():
    examples = [name for name in SHOWS if not name.startswith("benchmarks/")]
    assert sorted(IN_GALLERY + WITHOUT_PICTURE) == sorted(examples)


@pytest.mark.parametrize("name", SHOWS)
def test_script(name, tmp_path):
    if name in IN_GALLERY:
        command = [sys.executable, ROOT / "examples/figures.py", name]
    else:
        command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    if name == "paper_experiments":
        command.append("--starts=600")
    elif name.startswith("benchmarks/"):
        command.append("--small")
    env = os.environ | {"FIGURES": str(tmp_path)}
    result = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    assert re.search(SHOWS[name], result.stdout, re.DOTALL), result.stdout
    if name in IN_GALLERY:
        assert list(tmp_path.glob("*.png"))


def test_ci_runs_the_command_in_the_readme():
    command = re.search(
        r"^python3 .*pytest.*$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert command[0] in (ROOT / ".ci/run").read_text()
