"""The form of a user's own operator, of which only the action is known."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hsops._arrays import Array, norm
from hsops._checks import as_real
from hsops.algebra._form import Form
from hsops.errors import _warn
from hsops.spaces._space import HilbertSpace, rule_of


class Custom(Form):
    """Two methods of ``owner``, with checks on what they return."""

    def __init__(
        self,
        owner: object,
        methods: tuple[Callable[[Array], object], Callable[[Array], object]],
        spaces: tuple[HilbertSpace, HilbertSpace],
        hilbert_schmidt: bool,
    ) -> None:
        super().__init__(*spaces)
        self.owner, name = owner, type(owner).__name__
        self._forward = _Method(methods[0], f"{name}.apply", self.shape)
        self._backward = _Method(methods[1], f"{name}.apply_adjoint", self.shape[::-1])
        self._tested = False
        if not (hilbert_schmidt or any(rule_of(X).finite for X in spaces)):
            self.multiplier = np.array(np.nan)

    def apply(self, x: Array) -> Array:
        return self._forward(x)

    def apply_adjoint(self, y: Array) -> Array:
        if not self._tested:
            self._tested = True
            self._test_adjoint()
        return self._backward(y)

    def _test_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self.shape[1]), rng.standard_normal(self.shape[0])
        there, back = self.on_coords(x), self.adjoint_on_coords(y)
        if (gap := abs(there @ y - x @ back) / (max(norm(there), norm(back)) or 1.0)) > 1e-3:
            _warn(
                f"{self}.apply_adjoint is not the adjoint of {self}.apply: <T x, y> and <x, T* y> "
                f"differ by {gap:.0e} of their size. For a matrix M, the adjoint takes y to "
                "domain.riesz_inverse(codomain.riesz(y) @ M).",
                RuntimeWarning,
            )

    def __str__(self) -> str:
        return type(self.owner).__name__


class _Method:
    """Takes a stack of vectors, also where the method was written for one at a time."""

    def __init__(
        self, method: Callable[[Array], object], name: str, shape: tuple[int, int]
    ) -> None:
        self._method, self._name, self._shape = method, name, shape

    def __call__(self, x: Array) -> Array:
        if x.ndim == 1:
            return self._call(x)
        rows, m = x.reshape(-1, x.shape[-1]), self._shape[0]
        together = len(rows) > 4 and self._takes_stacks
        images = self._call(rows) if together else np.array([self._call(row) for row in rows])
        return images.reshape(*x.shape[:-1], m)

    def _call(self, x: Array) -> Array:
        image = as_real(self._method(np.array(x)), f"The result of {self._name}")
        if image.shape != (shape := (*x.shape[:-1], self._shape[0])):
            raise ValueError(f"{self._name} gives shape {image.shape} for {x.shape}, not {shape}.")
        return image.copy()  # It may be a buffer that the method uses again.

    @cached_property
    def _takes_stacks(self) -> bool:
        x = np.random.default_rng(0).standard_normal((3, self._shape[1]))
        alone = np.array([self._call(row) for row in x])
        try:
            return norm(self._call(x) - alone) <= 1e-5 * norm(alone)
        except (ValueError, IndexError, TypeError):
            return False
