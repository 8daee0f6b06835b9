"""The interface that the mathematics is written against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hsops._arrays import Array, norm
from hsops._checks import as_real, require_memory
from hsops.errors import SpaceMismatchError
from hsops.spaces._discrete import Indices
from hsops.spaces._metric import Metric
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import sample
from hsops.spaces._vector import Vector


class HilbertSpace(ABC):
    """A real Hilbert space, known through an isometry onto plain R^n.

    A space of your own needs ``dim``, ``to_coords`` and ``from_coords``. Two spaces are equal when
    their types and attributes are.

    Attributes
    ----------
    dim : int
        The number of values, and of coordinates, in an element.
    """

    dim: int

    @abstractmethod
    def to_coords(self, x: Any) -> Array:
        """Return the orthonormal coordinates of ``x``, a Vector or its values, as a flat array."""

    @abstractmethod
    def from_coords(self, c: Any) -> Any:
        """Return the element whose orthonormal coordinates are ``c``."""

    def element(self, x: Any) -> Any:
        """Return the element given by an array of values, a scalar or a callable."""
        return self._wrap(self._read(x, "x").copy())

    def inner(self, x: Any, y: Any) -> float:
        """Return the inner product of two elements."""
        return float(np.sum(self._read(x, "x") * self._metric.lower(self._read(y, "y"))))

    def norm(self, x: Any) -> float:
        """Return the norm of an element."""
        return norm(self._metric.whiten(self._read(x, "x")))

    def zero(self) -> Any:
        """Return the zero element."""
        return self.element(0.0)

    def random(self, rng: np.random.Generator | int | None = None) -> Any:
        """Return an element whose coordinates are independent and standard normal."""
        require_memory((self.dim,), "Use a smaller space.")
        return self.element(self.from_coords(np.random.default_rng(rng).standard_normal(self.dim)))

    def _read(self, x: Any, name: str) -> Array:
        """Return the checked values of whatever a user may give for an element."""
        if isinstance(x, Vector):
            require_same(x.space, self, name)
            return x.values
        if callable(x):
            return sample(x, name, self._rule.points(self._rule.nodes))
        values = as_real(x, name)
        if values.shape not in ((), (self.dim,)):
            raise ValueError(
                f"{name} has shape {values.shape}, but an element of {self!r} has shape "
                f"{(self.dim,)}."
            )
        require_memory((self.dim,), "Use a smaller space.")
        return np.broadcast_to(values, self.dim)

    def _wrap(self, values: Array) -> Any:
        return Vector._of(self, values)

    @cached_property
    def _metric(self) -> Metric:
        """The isometry as a matrix, found once from its action on each unit vector."""
        from hsops.spaces._gram import isometry_metric

        name, n = type(self).__name__, self.dim
        require_memory((3, n, n), "Give a sparse Gram matrix to Euclidean instead.")
        columns = [self.to_coords(self._wrap(np.eye(1, n, k)[0])) for k in range(n)]
        W = as_real(columns, f"{name}.to_coords").T
        if W.shape != (n, n):
            raise ValueError(f"{name}.to_coords gives shape {W.shape[:-1]}, but dim is {n}.")
        x = np.cos(np.arange(n))
        back = self._read(self.from_coords(W @ x), f"{name}.from_coords")
        if norm(W @ (back - x)) > 1e-6 * norm(W @ x):
            raise ValueError(f"{name}.to_coords must be linear, and from_coords its inverse.")
        return isometry_metric(W, name)

    @cached_property
    def _rule(self) -> Rule:
        return Indices(self.dim)

    def _with_rule(self, rule: Rule) -> HilbertSpace:
        """Return the space on the same set at another resolution."""
        return self

    def _key(self) -> Any:
        cached = {k for k in dir(type(self)) if isinstance(getattr(type(self), k), cached_property)}
        slots = (slot for kind in type(self).__mro__ for slot in vars(kind).get("__slots__", ()))
        return {name: getattr(self, name, None) for name in {*vars(self), *slots} - cached}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HilbertSpace) or type(other) is not type(self):
            return NotImplemented
        return self is other or _same(self._key(), other._key())

    def __hash__(self) -> int:
        return hash((type(self), self.dim))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"


class MetricSpace(HilbertSpace):
    """A space of ours: it sets ``_metric`` itself, and its isometry follows from that."""

    def __init_subclass__(cls) -> None:
        if {"to_coords", "from_coords"} & set(vars(cls)):
            raise TypeError(
                f"{cls.__name__} has its own isometry, so it must subclass HilbertSpace."
            )

    def to_coords(self, x: Any) -> Array:
        return np.array(self._metric.whiten(self._read(x, "x")))

    def from_coords(self, c: Any) -> Any:
        return self._wrap(np.array(self._metric.unwhiten(self._read_coords(c))))

    def _read_coords(self, c: Any) -> Array:
        coords = as_real(c, "c")
        if coords.shape != (self.dim,):
            raise ValueError(
                f"c has shape {coords.shape}, but coordinates in {self!r} have shape {(self.dim,)}."
            )
        return coords

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and not name.startswith("_"):
            raise AttributeError(f"Spaces are immutable; make a new one to change {name}.")
        super().__setattr__(name, value)


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    if hasattr(a, "nnz") and hasattr(b, "nnz"):
        return bool(a.shape == b.shape and not (a != b).nnz)
    if hasattr(a, "shape") or hasattr(b, "shape"):
        return np.array_equal(a, b)
    try:
        return bool(a == b)
    except ValueError:  # A dataclass compares its array fields as if they were scalars.
        return type(a) is type(b) and _same(a._key(), b._key())


def require_same(found: HilbertSpace, wanted: HilbertSpace, name: str, mend: str = "") -> None:
    """Refuse something from another space, and show both."""
    if not _same(found, wanted):
        if repr(found) == repr(wanted):
            mend = f"They differ in values that are not shown. {mend}"
        message = f"{name} is in {found!r}, but must be in {wanted!r}. {mend}"
        raise SpaceMismatchError(message.strip())


def require_space(space: Any, name: str) -> None:
    """Refuse anything that is not a space."""
    if not isinstance(space, HilbertSpace):
        raise TypeError(
            f"{name} is a {type(space).__name__}, but must be a space, such as Euclidean(3) or "
            "L2(0, 1)."
        )
