"""The vectors ``e`` and ``f``, scaled so that the closed form neither overflows nor underflows.

``|e|²`` leaves the range of floats long before ``e`` does. So each vector is divided by a power of
two that brings its largest entry near 1, which causes no rounding error. A *scaled pair* is a pair
``(y, x)`` with ``y`` divided by the scale factor of ``e``, and ``x`` by that of ``f``. So the
margins that are taken with the scaled vectors are a scaled pair. For complex numbers, its ``x`` is
also conjugated: it stands for ``T* f``, as in the paper, and a user's ``x`` for the conjugate.

The sum ``|e|² + |f|²`` is the one quantity in the formulas that involves both scales. It enters
only through the ratios ``|e|² / (|e|² + |f|²)`` and ``|f|² / (|e|² + |f|²)``, which are computed
from the unscaled norms without squaring those.

All arithmetic here goes through a `Library`, so that it serves NumPy, JAX and PyTorch alike.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Self

import numpy as np

from hsops._arrays import Array, Pair
from hsops.containers._array_libraries import NUMPY, Library
from hsops.spaces._space import HilbertSpace, is_plain


class ScaledVectors:
    """The vectors of one side, ``e`` or ``f``, as the rows of a matrix.

    ``vector`` has the shape ``(k, n)`` for ``k`` vectors. An attribute with one number for each
    vector, such as ``scale`` or ``norm``, has the shape ``(k, 1)``, so that the two broadcast.
    """

    #: True if `ClosedForm` applies. That needs the user's vectors to have been left as they are, or
    #: combined by an orthogonal matrix. It is false only for `GramSchmidtVectors`.
    is_orthogonal_mixing = True

    def __init__(self, values: Array, space: HilbertSpace, library: Library = NUMPY) -> None:
        self.space, self.library = space, library
        xp = library.xp
        largest = xp.max(xp.abs(values), axis=-1, keepdims=True)
        #: 0 for a zero vector, and 1 for any other.
        self.nonzero: Array = library.is_nonzero(largest)
        #: True if no vector is zero. Outside NumPy it is false, as the values may not be known yet.
        self.all_nonzero = library is NUMPY and bool(largest.all())
        self.scale = library.power_of_two(largest)
        self.vector = values / self.scale
        #: The functional of each vector, so that an inner product with it is a dot product.
        self.dual = library.conj(space.riesz(self.vector))
        #: The squared norm of the scaled vector, and its reciprocal, which is 0 for a zero vector.
        self.square: Array = library.real(xp.sum(self.vector * self.dual, axis=-1, keepdims=True))
        self.inverse_square: Array = self.nonzero / library.delta(self.square)
        #: The norm before scaling.
        self.norm = self.scale * library.safe_sqrt(self.square)

    def __len__(self) -> int:
        return int(self.vector.shape[0])

    def inner(self, x: Array) -> Array:
        """Return the inner products of ``x`` with the vectors, along the last axis."""
        return self.library.product(x, self.dual.T)

    def times(self, coefficients: Array) -> Array:
        """Return the linear combination of the vectors for each row of coefficients."""
        return self.library.product(coefficients, self.vector)

    def scaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        """Convert margins taken with the given vectors into margins taken with the scaled ones.

        With ``adjoint``, apply the adjoint of that linear map. It takes the factor ``v`` of an
        operator ``v ⊗ (e / scale)`` to the factor ``v / scale`` that goes with ``e`` itself. So
        both divide by the scale. They differ only in subclasses, which also combine the vectors.
        """
        return margins / self.scale

    def unscaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        """Undo `scaled`."""
        return margins * self.scale

    @property
    def given(self) -> ScaledVectors:
        """The user's vectors, scaled but not orthogonalised."""
        return self

    def moved_to(self, library: Library) -> Self:
        """Return a copy in another array library."""
        moved = copy.copy(self)
        moved.library = library
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(moved, name, library.promote(value))
        return moved


class Scaling:
    """The scaled ``e`` and ``f``, and the reciprocals that `ClosedForm` needs for scaled pairs."""

    def __init__(self, e: ScaledVectors, f: ScaledVectors) -> None:
        self.e, self.f = e, f
        self.X, self.Y = e.space, f.space
        #: Whether both inner products are the dot product.
        self.plain = is_plain(self.X, self.Y)
        xp, delta = e.library.xp, e.library.delta
        #: ``sqrt(|e|² + |f|²)`` for each ``e`` and each ``f``. The largest is the norm of ``A``,
        #: by Proposition 2.1.
        self.norms: Array = xp.hypot(e.norm, f.norm.T)
        self.inv_e2, self.inv_f2 = _inverse_squares(e), _inverse_squares(f)
        # `ClosedForm` defines these. scale² / (|e|² + |f|²) is the inverse square of the scaled f
        # times |f|² / (|e|² + |f|²), which is at most 1 and so cannot overflow. Likewise for e.
        self.inv_sum_f: Array = f.inverse_square.T * (f.norm.T / delta(self.norms)) ** 2
        self.inv_sum_e: Array = e.inverse_square.T * (e.norm.T / delta(self.norms.T)) ** 2

    @property
    def coefficients(self) -> tuple[float, float, float, float]:
        """``(inv_e2, inv_sum_f, inv_f2, inv_sum_e)``, as floats, for one ``e`` and one ``f``."""
        return self.inv_e2.item(), self.inv_sum_f.item(), self.inv_f2.item(), self.inv_sum_e.item()

    @cached_property
    def given(self) -> Scaling:
        """The scaling of the user's vectors, before several of them were made orthogonal."""
        return Scaling(self.e.given, self.f.given)

    def conj(self, a: Array) -> Array:
        """Return the complex conjugate, in the array library of the vectors."""
        return self.e.library.conj(a)

    def scaled(self, y: Array, x: Array, *, adjoint: bool = False) -> Pair:
        """Return the scaled form of a pair, or apply the adjoint of that map."""
        if adjoint:
            return self.e.scaled(y, adjoint=True), self.conj(self.f.scaled(x, adjoint=True))
        return self.e.scaled(y), self.f.scaled(self.conj(x))

    def unscaled(self, y: Array, x: Array, *, adjoint: bool = False) -> Pair:
        """Undo `scaled`."""
        if adjoint:
            return self.e.unscaled(y, adjoint=True), self.f.unscaled(self.conj(x), adjoint=True)
        return self.e.unscaled(y), self.conj(self.f.unscaled(x))

    def norm_of_orthogonal_terms(self, v: Array, u: Array) -> Array:
        """Return ``sqrt(|v|² |e|² + |f|² |u|²)`` for each problem, without overflow."""
        library = self.e.library
        xp, axes = library.xp, (-2, -1)
        largest_v = xp.max(xp.abs(v), axis=axes, keepdims=True)
        largest_u = xp.max(xp.abs(u), axis=axes, keepdims=True)
        scale = library.power_of_two(xp.maximum(largest_v, largest_u))
        v, u = v / scale, u / scale
        first = xp.sum(xp.real(xp.conj(v) * self.Y.riesz(v)) * self.e.square, axis=axes)
        second = xp.sum(xp.real(xp.conj(u) * self.X.riesz(u)) * self.f.square, axis=axes)
        return scale[..., 0, 0] * library.safe_sqrt(first + second)


def _inverse_squares(vectors: ScaledVectors) -> Array:
    """Return ``1 / |e|²`` as a column, or as a scalar if there is only one vector."""
    column = vectors.inverse_square
    if len(vectors) > 1:
        return column
    # NumPy multiplies by a scalar in half the time that it takes to broadcast a 1 x 1 matrix.
    scalar: Array = vectors.library.xp.reshape(column, ())
    return scalar
