"""The map ``A`` and its adjoint, between given spaces."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array
from hsops.algebra._entries import matrix
from hsops.algebra._stored import Dense, Factors
from hsops.margins import _products
from hsops.margins._closed_form import ClosedForm, Direction, Pair
from hsops.operators._operator import HSOperator, form_of, wrap_hs
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._space import HilbertSpace, is_plain


class MarginMap(ClosedForm):
    """The closed forms, with the steps from an operator to a scaled pair and back."""

    def __init__(self, e: Array, f: Array, X: HilbertSpace, Y: HilbertSpace) -> None:
        super().__init__(Direction(e, X.riesz), Direction(f, Y.riesz))
        self.X, self.Y = X, Y
        self.plain = is_plain(X, Y)

    def of_operator(self, T: HSOperator) -> Pair:
        """Return ``(T e, T* f)``."""
        if isinstance(form_of(T), Dense):
            return self.of_matrix(matrix(form_of(T)))
        # A side that is free needs no product, so a matrix-free T then needs no adjoint.
        y = form_of(T).apply(self.e.vector) if self.e.present else np.zeros(self.Y.dim)
        x = form_of(T).apply_adjoint(self.f.vector) if self.f.present else np.zeros(self.X.dim)
        return y, x

    def of_matrix(self, M: Array) -> Pair:
        """Return the same for the matrix of an operator, or a stack of them."""
        y, x = _products.margins(M, self.e.vector, self.f.dual)
        return y, self.X.riesz_inverse(x)

    def adjoint(self, v: Array, u: Array) -> HSOperator:
        """Return ``v (x) e + f (x) u``: Proposition 2.3."""
        terms = [(v, self.e.vector)] * bool(self.e.present)
        terms += [(self.f.vector, u)] * bool(self.f.present)
        if not terms:
            return wrap_hs(Factors.zero(self.X, self.Y))
        left, right = map(np.array, zip(*terms, strict=True))
        return wrap_hs(Factors(left, right, self.X, self.Y))

    def adjoint_factors(self, v: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """Return the four vectors whose two outer products are the matrix of ``adjoint(v, u)``."""
        return v, self.e.dual, self.f.vector, self.X.riesz(u)

    def on_coordinates(self) -> MarginMap:
        """Return the same map in orthonormal coordinates, where both spaces are plain."""
        if self.plain:
            return self
        e = self.X.whitened(self.e.vector) * self.e.scale
        f = self.Y.whitened(self.f.vector) * self.f.scale
        return MarginMap(e, f, Euclidean(self.X.dim), Euclidean(self.Y.dim))
