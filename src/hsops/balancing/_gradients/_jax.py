"""The solve as a function of JAX, with a rule for its backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from itertools import starmap

import jax
import numpy as np

from hsops._arrays import Array, DType
from hsops.balancing._gradients._call import Call, carriers
from hsops.balancing._solution import Solution
from hsops.containers._foreign import is_traced
from hsops.errors import ConvergenceWarning, InconsistentMarginsError, InfeasibleError, _warn

# So that a transformed function can return a Solution.
jax.tree_util.register_dataclass(Solution, [own.name for own in fields(Solution)], [])

# XLA calls back with subnormal numbers flushed to zero. That would spoil the solve, and any
# module compiled or thread started meanwhile. So the work goes to a thread that is started here.
_HOST = ThreadPoolExecutor(1, "hsops-jax")
_HOST.submit(int)


def solve(call: Call) -> Solution:
    """Solve on the host."""
    call.dtype = dtype = jax.dtypes.canonicalize_dtype(call.dtype)
    kinds = list(starmap(jax.ShapeDtypeStruct, call.kinds()))

    def or_nan(*arrays: Array) -> list[Array]:
        """Compiled code cannot raise, and under vmap the other problems deserve their answers."""
        try:
            return call.forward(*arrays)
        except (InfeasibleError, InconsistentMarginsError) as error:
            _warn(f"{error} The result is NaN.", ConvergenceWarning)
            return [np.full(k.shape, np.nan if k.dtype == dtype else 0, k.dtype) for k in kinds]

    def forward(*arrays: Array) -> list[Array]:
        traced = any(map(is_traced, arrays))
        return _on_host(or_nan if traced else call.forward, kinds, dtype, arrays)

    def with_saved(*arrays: Array) -> tuple[list[Array], tuple[Sequence[Array], list[Array]]]:
        results = forward(*arrays)
        return results, (arrays, results)

    def backward(
        saved: tuple[Sequence[Array], list[Array]], cotangents: list[Array]
    ) -> tuple[Array | None, ...]:
        arrays, results = saved
        call.request.require_gradients()
        values = *arrays, *results, *carriers(cotangents)
        own = [jax.ShapeDtypeStruct(a.shape, dtype) for a in arrays]
        found = _on_host(call.backward, own, dtype, values)
        return tuple(
            g.astype(a.dtype) if jax.numpy.issubdtype(a.dtype, jax.numpy.floating) else None
            for g, a in zip(found, arrays, strict=True)
        )

    function = jax.custom_vjp(forward)
    function.defvjp(with_saved, backward)
    return call.solution(function(*call.arrays.values()))


def _on_host(
    function: Callable[..., list[Array]],
    kinds: Sequence[object],
    dtype: DType,
    arrays: Sequence[Array],
) -> list[Array]:
    def in_numpy(arrays: Sequence[Array]) -> list[Array]:
        return [
            a.astype(dtype) if a.dtype.name == "bfloat16" else a for a in map(np.asarray, arrays)
        ]

    def called_back(*arrays: Array) -> list[Array]:
        return _HOST.submit(function, *in_numpy(arrays)).result()

    if not any(map(is_traced, arrays)):  # Then errors and warnings are as they are for NumPy.
        return list(map(jax.numpy.asarray, function(*in_numpy(arrays))))
    return list(jax.pure_callback(called_back, kinds, *arrays, vmap_method="sequential"))
