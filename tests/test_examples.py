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
    "kernel_accuracy": "Drew",
    "love_capacitor": r"u\(0\) = 1\.919031993127",
    "karhunen_loeve": rf"off by {TINY}.*99\.0%",
    "deblurring": r"data 0\.3\d+, of lstsq 0\.0",
    "tracy_widom": r"mean -1\.2065335\d.*mean -1\.7710868\d",
    "structured_operators": r"(99\.\d|100\.0)% of nodes.*then 1\.000",
    "finite_elements": r"transfer: (6\.\d{10}).*mended: \1",
    "sparse_by_admm": r"^1\d of 80",
    "doubly_stochastic": "converged=True",
    "update_counts": r"variance=old: error \d\.\d%, 0 negative",
    "controlled_rounding": "controlled: the cells add up to 100",
    "binary_tomography": r"1/2: 7\d\d wrong.*and noisy: [23]\d\d wrong",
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
    "benchmarks/splitting": "dykstra",
    "benchmarks/nearest": "Birkhoff at",
    "benchmarks/tables": "Sparse rescale at",
    "benchmarks/surveys": rf"speed over groupby.*differ by {TINY}.*memory",
    "benchmarks/containers": "0 bytes spilled",
}


def test_every_script_is_listed():
    scripts = {
        p.relative_to(ROOT / "examples").with_suffix("").as_posix()
        for p in ROOT.glob("examples/**/[!_]*.py")
    }
    assert scripts == {*SHOWS, "figures", "benchmarks/measure"}


@pytest.mark.parametrize("name", SHOWS)
def test_script(name, tmp_path):
    small = {"paper_experiments": ["--starts=600"]}.get(name, ["--small"] * ("/" in name))
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *small]
    env = os.environ | {"FIGURES": str(tmp_path)}
    result = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    assert re.search(SHOWS[name], result.stdout, re.DOTALL), result.stdout
    assert all((ROOT / "docs/figures" / path.name).exists() for path in tmp_path.glob("*.png"))


def test_ci_runs_the_command_in_the_readme():
    command = re.search(
        r"^python3 .*pytest.*$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert command[0] in (ROOT / ".ci/run").read_text()
