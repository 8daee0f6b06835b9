"""A user's program, as a type checker sees it. An ``ignore`` that is not needed is an error."""

import contextlib
from typing import Any, assert_type

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import hsops as hs

Array = NDArray[Any]

X = hs.L2(0, 1)
x = assert_type(X.element(np.sin), hs.Vector)
assert_type(2 * x - x * x, hs.Vector)
assert_type(x(0.5), float)
assert_type(x(np.zeros(3)), Array)
assert_type(hs.HSSpace(X, X).zero(), hs.HSOperator)

K, identity = hs.KernelOperator(np.multiply, X), hs.Identity(X)
assert_type(K @ x, hs.Vector)
assert_type(K @ x.values, Array)
assert_type(K @ K, hs.HSOperator)
assert_type(2 * K.H - K, hs.HSOperator)
assert_type(sum([K, K], start=K @ K), hs.HSOperator)
assert_type(identity @ K, hs.HSOperator)
assert_type(identity - K, hs.Operator)
assert_type((identity - K).solve(np.cos), hs.Vector)
assert_type((identity - K).solve(x.values), Array)
assert_type(K.eig(1).vectors[0], hs.Vector)
assert_type(K.pinv(), hs.LowRank)

# A real program keeps its floats, and a complex one passes too.
real: list[float] = [x.inner(x), K.inner(K), K.trace(), (identity - K).det()]
z, Z = assert_type(1j * x / (1 + 2j), hs.Vector), assert_type(1j * K / 2j, hs.HSOperator)
numbers: list[complex] = [z.inner(x), z(0.5).conjugate(), Z.trace().imag, Z.kernel(0, 1)]
assert_type((identity - hs.KernelOperator(1j, X)).solve(2j), hs.Vector)

T, labelled = np.eye(2), xr.DataArray(np.eye(2))
assert_type(hs.project(T, rows=1), Array)
assert_type(hs.project([[1, 2], [3, 4]], rows=[1, 2]), Array)
assert_type(hs.project(labelled, rows=1), xr.DataArray)
assert_type(hs.project(K, rows=np.cos), hs.HSOperator)

C, B = hs.MarginSet(rows=[1, 1], cols=[1, 1]), hs.Box(0, 1)
assert_type(C.project(T), Array)
assert_type(C.project(labelled), xr.DataArray)
assert_type(hs.MarginSet(rows=x, space=hs.HSSpace(X, X)).project(K), hs.HSOperator)

assert_type(hs.nearest(T, rows=1, lower=0).x, Array)
assert_type(hs.nearest(labelled, rows=1, lower=0).x, xr.DataArray)
assert_type(hs.rescale(labelled, rows=1, cols=1).x, xr.DataArray)
assert_type(hs.dykstra(B, C, T).x, Array)
assert_type(hs.douglas_rachford(B, C, labelled).x, xr.DataArray)

with contextlib.suppress(ValueError):
    hs.project(T, rows=1, inconsistent="ignore")  # type: ignore[call-overload]
with contextlib.suppress(ValueError):
    hs.KernelOperator(np.minimum, X, singular="edge")  # type: ignore[arg-type]
with contextlib.suppress(TypeError):
    K * K  # type: ignore[operator]
with contextlib.suppress(TypeError):
    hs.dykstra(B, C, T, maxiter=5)  # type: ignore[call-overload]
