"""A request as two functions of NumPy arrays: the solve, and its backward pass."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hsops._arrays import Array, DType, Shape, is_a
from hsops.balancing._request import Conditions, Request
from hsops.balancing._solution import Solution
from hsops.balancing._totals import PARTS, Totals
from hsops.containers._foreign import is_foreign, is_live, on_host
from hsops.containers._labelled import BARE
from hsops.containers._layout import Layout
from hsops.containers._targets import SIDES, Arguments, read_partial
from hsops.containers._tensor_targets import read_tensor_targets
from hsops.spaces._vector import Vector

ResultT = TypeVar("ResultT")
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
    values = T, *filter(is_live, operands(T, request).values())
    return next(filter(None, map(_library, values)), None)


def _library(value: object) -> str | None:
    if is_a(value, "torch", "Tensor"):
        return "torch"
    return "jax" if is_a(value, "jax", "Array") else None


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
        libraries = {_library(value) for value in (T, *filter(is_live, named.values()))}
        if libraries >= {"jax", "torch"}:
            raise TypeError("The arguments with gradients, and T, must be of one array library.")
        self.arrays: dict[str, Array] = {
            k: v for k, v in named.items() if is_live(v) or (k == "T" and is_foreign(v))
        }
        self.names, self.shape = list(self.arrays), tuple(np.shape(named["T"]))
        single = str(getattr(T, "dtype", "")).endswith(("float32", "float16"))
        #: That of the results. A library that lacks it may put a narrower one.
        self.dtype: DType = np.dtype(np.float32 if single else np.float64)
        self._constants = {k: v for k, v in named.items() if k not in self.arrays}
        if any(map(is_live, self.arrays.values())):  # They are read again, who knows when.
            self._constants = {k: copy.deepcopy(on_host(v, k)) for k, v in self._constants.items()}

    def kinds(self) -> list[tuple[Shape, DType]]:
        """Return the shapes and the dtypes of the results of `forward`."""
        stack: Shape = ()
        if self.request.margins is not None:
            targets = read_tensor_targets(self.request.margins, Layout.of(self.shape))
            lines = [tuple(self.shape[k] for k in target.axes) for target in targets]
        elif len(self.shape) < 2:
            raise ValueError(f"T has shape {self.shape}, but must be a matrix or a stack of them.")
        else:
            stack = self.shape[:-2]
            lines = [(*stack, size) for size in self.shape[-2:]] * 2
        shapes = [self.shape, *[stack] * FIGURES, *lines]
        return list(zip(shapes, self._dtypes(len(shapes)), strict=True))

    def _dtypes(self, count: int) -> list[DType]:
        return [self.dtype, np.dtype(bool), np.dtype(np.int32), *[self.dtype] * (count - 3)]

    def _restored(self, arrays: Sequence[Array]) -> tuple[Array, Request]:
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
        return T.astype(self.dtype, copy=False) if T.dtype.kind in "biuf" else T, request

    def forward(self, *arrays: Array) -> list[Array]:
        """Solve in the precision of the result, so that ``converged`` speaks of that."""
        found = self._solve(*self._restored(arrays))
        if self.request.margins is None:
            met = zip((found.rows, found.cols), found.duals, strict=True)
            lines = [*found.duals, *(0 * dual if own is None else own for own, dual in met)]
        else:
            lines = list(dict(found.duals).values())
        results = found.x, found.converged, found.iterations, found.residual, *lines
        with np.errstate(over="ignore"):
            return list(map(np.asarray, results, self._dtypes(len(results))))

    def backward(self, *values: Array) -> list[Array]:
        """Take the arrays, the results, and the cotangents of the table and its lines."""
        from hsops.balancing._gradients._adjoint import pull_back

        arrays, (x, *rest) = values[: len(self.names)], values[len(self.names) :]
        count = (len(rest) - FIGURES) // 2
        residual, *lines = rest[FIGURES - 1 : FIGURES + count]
        if np.isnan(residual).any():  # It was infeasible.
            return [np.full(a.shape, np.nan, self.dtype) for a in arrays]
        g, *pulls = rest[FIGURES + count :]
        duals = 2 if self.request.margins is None else len(self.request.margins)
        if any(own.any() for own in pulls[:duals]):
            raise TypeError(
                "The duals have no gradients. To take them for constants, use "
                "jax.lax.stop_gradient or detach."
            )
        found = pull_back(*self._restored(arrays), x, lines, g, pulls[duals:], self.names)
        return [
            self._summed(found[name], name, a.shape).astype(self.dtype, copy=False)
            if name in found
            else np.zeros(a.shape, self.dtype)
            for name, a in zip(self.names, arrays, strict=True)
        ]

    def _summed(self, gradient: Array, name: str, shape: Shape) -> Array:
        """Undo the broadcasting of an argument of this shape."""
        if gradient.size == (size := math.prod(shape)):
            return gradient.reshape(shape)
        places = np.arange(size).reshape(shape)
        if (side := name.partition(".")[0]) in SIDES:  # The door knows how it reads a line.
            places = read_partial(places, side, "values", Layout.of(self.shape), 0).astype(np.intp)
        places = np.broadcast_to(places, gradient.shape)
        return np.bincount(places.ravel(), gradient.ravel(), size).reshape(shape)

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


def carriers(results: Sequence[ResultT]) -> list[ResultT]:
    """Return those of the results of `Call.forward` that have cotangents."""
    return [results[0], *results[1 + FIGURES :]]
