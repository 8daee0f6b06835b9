"""A small problem waits for no compiler, and a user who does wait is told."""

import os
import subprocess
import sys

import pytest

SMALL = """
import sys, numpy as np, hsops as hs

T = [[1, 2], [3, 8]]
for options in {}, {"integer": True}, {"variance": [[1e-9, 1], [1, 1e9]]}:
    found = hs.nearest(T, rows=[0, 10], cols=[4, 6], lower=0, **options)
    assert np.allclose(found.x, [[0, 0], [4, 6]])
assert np.allclose(hs.nearest([T, T], rows=5, cols=5, lower=0).x.sum(axis=1), 5)
assert not {"numba", "scipy"} & set(sys.modules)
assert np.allclose(hs.rescale(T, rows=5, cols=5).x.sum(axis=1), 5)
assert "numba" not in sys.modules
"""

OWN_LOOPS = """
import sys, time, numpy as np
from hsops._native._patience import loop

__name__ = "hsops.trial"
sys.modules[__name__] = sys.modules["__main__"]
sys.stderr.isatty = lambda: sys.argv[1] == "terminal"

@loop
def total(a):
    found = 0.0
    for x in a:
        found += x
    return found

@loop
def twice(a):
    return 2 * total(a)

a = np.ones(int(sys.argv[2]))
assert twice(a) == 2 * len(a)
print("numba" in sys.modules)
while not (twice._dispatcher and twice._dispatcher.signatures):
    twice(a)
assert twice(a) == 2 * len(a)
"""


BOTH_WAYS = """
import numpy as np, hsops as hs, hsops._native._patience as p

def answers():
    rng = np.random.default_rng(0)
    for scale in 1, 1e6:
        T, variance = scale * rng.standard_normal((6, 9)), rng.integers(1, 4, (6, 9)) ** 9
        for rows in 3, hs.Totals(2, variance=1):
            yield hs.nearest(T, rows=rows, cols=2, lower=0, upper=1, variance=variance).x

p._IMPORT = 1e9
interpreted = list(answers())
assert not p._tired
p._IMPORT = 0
assert np.array_equal(interpreted, list(answers())) and p._tired
"""


def test_the_interpreter_and_the_compiler_give_the_same_bits():
    subprocess.run([sys.executable, "-W", "error", "-c", BOTH_WAYS], check=True)


def test_a_small_problem_does_not_import_numba():
    program = f"import hsops._native._patience as p; p._IMPORT = 1e9\n{SMALL}"
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


@pytest.mark.parametrize(("stream", "size"), [("terminal", 100), ("file", 1_000_000)])
def test_loops_are_compiled_when_it_pays_and_a_terminal_is_told_once(stream, size, tmp_path):
    (script := tmp_path / "trial.py").write_text(OWN_LOOPS)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "0"}
    command = [sys.executable, script, stream, str(size)]
    for cached in False, True:
        result = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert result.stdout.split() == [str(size > 100)]
        assert result.stderr.count("\n") == (stream == "terminal" and not cached)
