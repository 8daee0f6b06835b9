"""The formulas of Bauschke, Singh and Wang for ``A : T -> (T e, T* f)``.

They are written for any inner product and any array library. Vectors lie along the last axis, so
each formula takes a stack of problems too.

``|e|^2`` leaves the float range long before ``e`` does. So ``e`` and ``f`` are first scaled to a
size near 1, by powers of two, which costs no rounding. A *scaled* pair ``(y, x)`` is one divided by
the same powers: it is what ``A`` gives with the scaled ``e`` and ``f``.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Pair: TypeAlias = tuple[Any, Any]


class Direction:
    """One of ``e`` and ``f``, scaled. ``lower`` applies the Gram matrix of its space."""

    def __init__(self, values: Any, lower: Callable[[Any], Any] | None = None, xp: Any = np):
        self._xp, self._lower = xp, lower or _identity
        size = xp.max(xp.abs(values))
        self.present = xp.sign(size)  # 1, or 0 for the zero vector.
        self.scale = _power_of_two(size, xp)
        self.vector = values / self.scale
        self.dual = self._lower(self.vector)
        self.square = xp.sum(self.vector * self.dual)
        self.norm = self.scale * _root(self.square, xp)

    def inner(self, x: Any) -> Any:
        """Return the inner product with the scaled vector, keeping the last axis."""
        return self._xp.sum(x * self.dual, axis=-1, keepdims=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Direction, (self.scale * self.vector, self._lower)  # A module cannot be pickled.


def _identity(x: Any) -> Any:
    return x


def delta(xi: Any, xp: Any) -> Any:
    """Return the paper's ``delta``: a divisor that is 1 where the term it divides is zero."""
    return xp.where(xi == 0, xp.ones_like(xi), xi)


def _power_of_two(size: Any, xp: Any) -> Any:
    """Return a divisor near ``size``. It costs no rounding, and has no gradient."""
    return 2.0 ** xp.floor(xp.log2(delta(size, xp)))


def _root(square: Any, xp: Any) -> Any:
    """Return the square root, whose gradient at zero is taken as zero and not as infinite."""
    positive = xp.sign(square)
    return positive * xp.sqrt(square + (1 - positive))


class ClosedForm:
    """The pseudoinverse of ``A`` and what follows from it, for any ``e`` and ``f``, zero too."""

    def __init__(self, e: Direction, f: Direction) -> None:
        self.e, self.f, xp = e, f, e._xp
        #: Proposition 2.1.
        self.opnorm = xp.hypot(e.norm, f.norm)
        # For scaled pairs, these stand for 1 / |e|^2 and 1 / |f|^2 ...
        self.v_gain, self.u_gain = (d.present / delta(d.square, xp) for d in (e, f))
        # ... and these for 1 / (|e|^2 + |f|^2), before f and before e.
        self.v_pull = self.u_gain * (f.norm / delta(self.opnorm, xp)) ** 2
        self.u_pull = self.v_gain * (e.norm / delta(self.opnorm, xp)) ** 2

    def scaled(self, y: Any, x: Any) -> Pair:
        """Return the scaled form of a pair."""
        return y / self.e.scale, x / self.f.scale

    def unscaled(self, y: Any, x: Any) -> Pair:
        """Undo ``scaled``."""
        return y * self.e.scale, x * self.f.scale

    def pinv(self, y: Any, x: Any) -> Pair:
        """Return ``v`` and ``u`` with ``A†(y, x) = v (x) e + f (x) u``: Theorems 2.4 and 2.5."""
        e, f = self.e, self.f
        v = self.v_gain * (y - self.v_pull * f.inner(y) * f.vector)
        u = self.u_gain * (x - self.u_pull * e.inner(x) * e.vector)
        return v, u

    def onto_range(self, y: Any, x: Any) -> Pair:
        """Return the nearest pair that is the margins of some operator: Corollary 2.7."""
        e, f = self.e, self.f
        gap = f.inner(y) - e.inner(x)
        return (
            e.present * (y - self.v_pull * gap * f.vector),
            f.present * (x + self.u_pull * gap * e.vector),
        )

    def adjoint_norm(self, v: Any, u: Any) -> Any:
        """Return the norm of ``v (x) e + f (x) u``, from the two vectors alone."""
        e, f, xp = self.e, self.f, self.e._xp
        # Move the part of v along f into u, so that the two terms are orthogonal.
        along = self.u_gain * f.inner(v)
        v, u = v - along * f.vector, u + along * e.vector
        largest = (xp.max(xp.abs(w), axis=-1, keepdims=True) for w in (v, u))
        size = _power_of_two(xp.maximum(*largest), xp)
        squares = [
            xp.real(xp.sum(xp.conj(w) * own._lower(w), axis=-1)) * other.square
            for w, own, other in ((v / size, f, e), (u / size, e, f))
        ]
        return size[..., 0] * _root(squares[0] + squares[1], xp)

    @property
    def gains(self) -> tuple[float, ...]:
        """The four numbers of ``pinv``, for a compiled loop."""
        return tuple(map(float, (self.v_gain, self.v_pull, self.u_gain, self.u_pull)))
