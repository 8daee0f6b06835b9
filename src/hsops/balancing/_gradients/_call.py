"""A request as two functions of NumPy arrays: the solve, and its backward pass."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsops._arrays import Array, DType, Shape
from hsops.balancing._request import Conditions, Request
from hsops.balancing._solution import Solution
from hsops.balancing._totals import PARTS, Totals
from hsops.containers._foreign import is_foreign, is_live, on_host
from hsops.containers._labelled import BARE, is_a
from hsops.containers._layout import Layout
from hsops.containers._targets import Arguments
from hsops.containers._tensor_targets import read_tensor_targets
from hsops.spaces._vector import Vector

FIGURES = 3  # After x come converged, iterations and residual, and then the duals and the totals.


def operands(T: object, request: Request) -> dict[str, Any]:
    """Name each argument that may be an array of another library."""
    named: dict[str, Any] = {"T": T, **request.conditions._asdict()}
    for name, value in request.arguments._asdict().items():
        parts = PARTS if isinstance(value, Totals) else ()
        named |= {f"{name}.{part}": getattr(value, part) for part in parts} or {name: value}
    return named | {f"margins.{k}": v for k, v in enumerate((request.margins or {}).values())}


def library_of(T: object, request: Request) -> str | None:
    """Name the library of the table, or of an argument with gradients, if it has gradients."""
    if "jax" not in sys.modules and "torch" not in sys.modules:
        return None
    for value in T, *filter(is_live, operands(T, request).values()):
        if is_a(value, "torch", "Tensor"):
            return "torch"
        if is_a(value, "jax", "Array"):
            return "jax"
    return None


class Call:
    """``arrays`` are the arguments that belong to the library. The rest are constants."""

    def __init__(
        self, T: object, request: Request, solve: Callable[[object, Request], Solution]
    ) -> None:
        self.request, self._solve, named = request, solve, operands(T, request)
        if not (is_foreign(T) or type(T) in BARE):
            raise TypeError("Some arguments carry gradients, so T must be a bare array.")
        if is_live(named["e"]) or is_live(named["f"]):
            raise TypeError(f"{request.method} has no gradients for e and f. Pass NumPy arrays.")
        request.arguments.require_single(
            "for JAX and PyTorch, nearest takes one on each side. Use project; for bounds, dykstra."
        )
        if any(isinstance(value, Vector) for value in named.values()):
            raise TypeError("A Vector has a space, which arrays of JAX and PyTorch cannot keep.")
        if (
            len(
                {
                    is_a(v, "torch", "Tensor")
                    for v in (T, *filter(is_live, named.values()))
                    if is_foreign(v)
                }
            )
            > 1
        ):
            raise TypeError("The arguments with gradients, and T, must be of one array library.")
        self.arrays: dict[str, Array] = {
            k: v for k, v in named.items() if is_live(v) or (k == "T" and is_foreign(v))
        }
        self.names, self.shape = list(self.arrays), tuple(np.shape(named["T"]))
        self._constants = {k: v for k, v in named.items() if k not in self.arrays}
        if any(map(is_live, self.arrays.values())):  # They are read again, who knows when.
            self._constants = {k: copy.deepcopy(on_host(v, k)) for k, v in self._constants.items()}

    def shapes(self) -> list[Shape]:
        """Return the shapes of the results of `forward`."""
        if self.request.margins is not None:
            targets = read_tensor_targets(self.request.margins, Layout.of(self.shape))
            shapes = [tuple(self.shape[k] for k in target.axes) for target in targets]
            return [self.shape, *[()] * FIGURES, *shapes]
        if len(self.shape) < 2:
            raise ValueError(f"T has shape {self.shape}, but must be a matrix or a stack of them.")
        stack, (m, n) = self.shape[:-2], self.shape[-2:]
        return [self.shape, *[stack] * FIGURES, *[(*stack, m), (*stack, n)] * 2]

    def _restored(self, dtype: DType, arrays: Sequence[Array]) -> tuple[Array, Request]:
        named, request = self._constants | dict(zip(self.names, arrays, strict=True)), self.request
        lines = [
            Totals(**{part: named[f"{name}.{part}"] for part in PARTS})
            if isinstance(value, Totals)
            else named[name]
            for name, value in request.arguments._asdict().items()
        ]
        keys = enumerate(request.margins or ())
        request = replace(
            request,
            arguments=Arguments(*lines),
            conditions=Conditions._make(named[name] for name in Conditions._fields),
            margins=request.margins and {key: named[f"margins.{k}"] for k, key in keys},
        )
        T = np.asarray(named["T"])
        return T.astype(dtype, copy=False) if T.dtype.kind in "biuf" else T, request

    def forward(self, dtype: DType, *arrays: Array) -> list[Array]:
        """Solve in the precision of the result, so that ``converged`` speaks of that."""
        found = self._solve(*self._restored(dtype, arrays))
        if self.request.margins is None:
            met = zip((found.rows, found.cols), found.duals, strict=True)
            lines = [*found.duals, *(0 * dual if own is None else own for own, dual in met)]
        else:
            lines = list(dict(found.duals).values())
        results = found.x, found.converged, found.iterations, found.residual, *lines
        with np.errstate(over="ignore"):
            return list(map(np.asarray, results, self.dtypes(dtype, len(results))))

    @staticmethod
    def dtypes(dtype: DType, count: int) -> list[DType]:
        """Return the dtypes of the results of `forward`."""
        return [dtype, np.dtype(bool), np.dtype(np.int32), *[dtype] * (count - 3)]

    def differentiable(self, results: Sequence[Array]) -> list[int]:
        """Return the places of the results that carry gradients: the table, and its totals."""
        return [0] if self.request.margins is not None else [0, len(results) - 2, len(results) - 1]

    def backward(self, dtype: DType, count: int, *values: Array) -> list[Array]:
        """Take the arrays, the ``count`` results and their cotangents. Return the gradients."""
        from hsops.balancing._gradients._adjoint import pull_back

        arrays, rest = values[: len(self.names)], values[len(self.names) :]
        if np.isnan(rest[FIGURES]).any():  # It was infeasible.
            return [np.full(a.shape, np.nan, dtype) for a in arrays]
        lines = rest[1 + FIGURES : count]
        found = pull_back(*self._restored(dtype, arrays), rest[0], lines, rest[count:], self.names)
        return [
            _summed(found[name], a.shape, name[:4] in ("rows", "cols")).astype(dtype, copy=False)
            if name in found
            else np.zeros(a.shape, dtype)
            for name, a in zip(self.names, arrays, strict=True)
        ]

    def solution(self, results: Sequence[Array]) -> Solution:
        """Put the results of `forward` together."""
        x, converged, iterations, residual, *lines = results
        found: Solution = Solution(
            x=x, converged=converged, iterations=iterations, residual=residual
        )
        if self.request.margins is not None:
            return replace(found, duals=dict(zip(self.request.margins, lines, strict=True)))
        given = self.request.arguments[:2]
        rows, cols = (
            None if own is None else met for own, met in zip(given, lines[2:], strict=True)
        )
        return replace(found, duals=tuple(lines[:2]), rows=rows, cols=cols)


def _summed(gradient: Array, shape: Shape, line: bool) -> Array:
    """Undo the broadcasting of an argument of this shape. A ``line`` is of rows or cols."""
    if gradient.size == np.prod(shape):
        return gradient.reshape(shape)
    own = shape
    if len(shape) > 1 and shape[-2:] in ((gradient.shape[-1], 1), (1, gradient.shape[-1])) and line:
        own = (*shape[:-2], gradient.shape[-1])  # From keepdims=True.
    padded = (1,) * (gradient.ndim - len(own)) + own
    axes = tuple(k for k, size in enumerate(padded) if size == 1)
    return np.asarray(gradient.sum(axes)).reshape(shape)
