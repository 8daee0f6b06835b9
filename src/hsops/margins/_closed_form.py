"""The formulas of the paper: ``A``, its adjoint, its pseudoinverse and the projection.

Fix ``e`` in a Hilbert space ``X`` and ``f`` in a Hilbert space ``Y``. The *margins* of a
Hilbert-Schmidt operator ``T : X -> Y`` are ``A T = (T e, T* f)``. For a matrix and vectors of ones,
they are the row sums and the column sums. The problem is to

    minimise |S - T|  subject to  A S = (s, r),

where targets ``(s, r)`` outside the range of ``A`` are first projected onto it. As in the paper,
``v ⊗ u`` is the operator ``x -> <u, x> v``.

Three conventions let the same lines serve every case:

- ``e`` and ``f`` are divided by scale factors, so that their squares cannot overflow. Every pair
  ``(y, x)`` here is a *scaled pair*: ``y`` is divided by the factor of ``e``, and ``x`` by that of
  ``f``. `_scaling` does that, and computes the reciprocals that the formulas use.
- If ``e`` or ``f`` is zero, the reciprocal of its squared norm is taken as zero, which drops its
  term as in Theorem 2.5. Corollary 2.6 reaches the same result in another way: it divides by
  ``delta(0) = 1``, and the term vanishes because it has the zero vector as a factor.
- There may be several orthogonal vectors ``e``, or ``f``, and the formulas then hold for each ``e``
  with each ``f``. For an ``m x n`` table, ``y`` has the shape ``(..., k, m)`` for ``k`` vectors
  ``e``, and ``x`` has the shape ``(..., l, n)`` for ``l`` vectors ``f``. The leading axes are a
  stack of problems.

For complex numbers, ``<u, x>`` is conjugate-linear in ``u``. The formulas are then the same, except
that the conjugate of ``<e, x>`` takes its place wherever it is compared with ``<f, y>``.

Two types come from `containers`. A `Table` is ``T``, in whatever container the user gave it.
``Term(v, e, f, u)`` is the operator ``v ⊗ e + f ⊗ u``, stored as those four factors.

Source: H. H. Bauschke, S. Singh and X. Wang, "Projecting onto rectangular matrices with prescribed
row and column sums", 2021.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from hsops._arrays import Array, Pair
from hsops.containers._table import Data, Table, Term
from hsops.margins._scaling import Scaling

if TYPE_CHECKING:
    from hsops.containers._targets._two_way import Targets

#: The function and the targets that a `Term` was computed from. To estimate the error of a
#: projected kernel, the kernel is sampled at more nodes, and this computes the `Term` again there.
#: It plays no part in the formulas, which only store it in their result.
Origin: TypeAlias = "tuple[Callable[[Targets, Table], Term], Targets] | None"


class ClosedForm(Scaling):
    """The operator ``A`` for fixed ``e`` and ``f``.

    The attributes ``e`` and ``f`` hold the scaled vectors ``e' = e / a`` and ``f' = f / b``, where
    ``a`` and ``b`` are the scale factors. So ``f.inner(y)`` is ``<f', y>``, and ``f.times(c)`` is
    ``c f'``. With these coefficients, the paper's formulas hold unchanged for scaled pairs::

        inv_e2 = 1 / |e'|²        inv_sum_e = a² / (|e|² + |f|²)
        inv_f2 = 1 / |f'|²        inv_sum_f = b² / (|e|² + |f|²)

    Note that ``|e|² + |f|²`` is the sum for the unscaled vectors. To compare the code with the
    paper, take ``a = b = 1``.
    """

    def apply(self, T: Table) -> Pair:
        """Return ``A T = (T e, T* f)``."""
        return T.margins(self.e, self.f)

    def adjoint(self, y: Array, x: Array, origin: Origin = None) -> Term:
        """Return ``A*(y, x) = y ⊗ e + f ⊗ x``, as its factors: Proposition 2.3."""
        return Term(y, self.e, self.f, x, origin)

    def pinv(self, y: Array, x: Array) -> Pair:
        """Return the ``v`` and ``u`` for which ``A†(y, x) = A*(v, u)``: Theorem 2.4.

        The theorem states ``A†(y, x)`` multiplied out. Its proof begins with these factors::

            v = (y - <f, y> / (|e|² + |f|²) f) / |e|²
            u = (x - <e, x> / (|e|² + |f|²) e) / |f|²
        """
        e, f = self.e, self.f
        # With the minus sign inside, NumPy needs only one new array for each line.
        v = (y + f.times(-f.inner(y) * self.inv_sum_f)) * self.inv_e2
        u = (x + e.times(-e.inner(x) * self.inv_sum_e)) * self.inv_f2
        return v, u

    def onto_range(self, y: Array, x: Array) -> Pair:
        """Return ``A A†(y, x)``, the nearest pair in the range of ``A``: Corollary 2.7.

        With ``gap = <f, y> - <e, x>``, it is::

            (y - gap / (|e|² + |f|²) f,  x + gap / (|e|² + |f|²) e)

        except that the first part is zero if ``e`` is, and the second part is zero if ``f`` is.
        """
        e, f = self.e, self.f
        gap = f.inner(y) - self.conj(e.inner(x)).mT
        y = y - f.times(gap * self.inv_sum_f)
        x = x + e.times(self.conj(gap).mT * self.inv_sum_e)
        return e.nonzero * y, f.nonzero * x

    def correction(
        self, T: Table, s: Array, r: Array, step: float = 1.0, origin: Origin = None
    ) -> Term:
        """Return ``step * A†(A T - (s, r))``."""
        y, x = self.apply(T)
        y, x = y - s, x - r
        # This is self.pinv(y, x). A Dask array defers the call, so it must be told the shapes of
        # v and u in advance, which the string gives as in the signature of a generalised ufunc.
        v, u = T.map_margins(self.pinv, (y, x), "(k,m),(l,n)")
        if step != 1:
            v, u = step * v, step * u
        return self.adjoint(v, u, origin)

    def project(
        self, T: Table[Data], s: Array, r: Array, step: float = 1.0, origin: Origin = None
    ) -> Data:
        """Return ``P_C(T) = T - A†(A T - (s, r))``: Theorem 2.8. A ``step`` of 2 reflects."""
        return T.minus(self.correction(T, s, r, step, origin))

    def adjoint_norm(self, v: Array, u: Array) -> Array:
        """Return the norm of ``A*(v, u) = v ⊗ e + f ⊗ u``, without forming that operator."""
        e, f = self.e, self.f
        # Move the part of v along f into u. The operator is the same, and its terms are orthogonal.
        along_f = f.inner(v) * f.inverse_square.T
        v = v - f.times(along_f)
        u = u + e.times(self.conj(along_f).mT)
        return self.norm_of_orthogonal_terms(v, u)
