"""People set NUMBA_DISABLE_JIT to debug their own code, or to measure its coverage."""

import os
import subprocess
import sys

PROGRAM = """
import numpy as np, hsops as hs

for dtype, tolerance in ("f8", 1e-12), ("f4", 1e-6):
    T = np.random.default_rng(0).random((600, 601)).astype(dtype)
    wide = T.astype(float)
    centred = wide - wide.mean(0) - wide.mean(1, keepdims=True) + wide.mean()
    assert abs(hs.project(T, rows=0, cols=0) - centred).max() < tolerance
assert abs(hs.project_tensor(T, {0: 0, 1: 0}) - centred).max() < tolerance
"""


def test_large_tables_are_projected_by_the_interpreter():
    command = [sys.executable, "-W", "error", "-c", PROGRAM]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
