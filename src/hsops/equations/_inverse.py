"""The inverse of an operator, and the judgement of whether it has one."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.algebra._compound import Compound, leaves
from hsops.algebra._form import Form
from hsops.algebra._light_nodes import orthonormal_rows
from hsops.algebra._rules import combine, remember, split_low_rank
from hsops.algebra._stored import Diagonal, Factors
from hsops.equations._solvers import Solver
from hsops.equations._volterra import OnPanels, solver_with_panels
from hsops.errors import SingularError
from hsops.kernels._computation import AlgebraEstimate
from hsops.kernels._error import SPLIT_IT
from hsops.kernels._origin import Origin
from hsops.kernels._sampled import Sampled
from hsops.spaces._discrete import Given, Indices
from hsops.spaces._interval import Piecewise
from hsops.spaces._space import HilbertSpace, rule_of

_SINGULAR, _NEARLY = 1e13, 5e8  # Condition numbers that leave three digits, and seven.
_USE_LSTSQ = "Use lstsq for the least-squares solution of least norm."
_SCALE_THEM = "If only the units of its rows or columns differ, scale them first."


class Inverse(Compound):
    """The inverse of ``S``. It is factored at first use, and judged only by `require_regular`."""

    def __init__(self, S: Form) -> None:
        super().__init__([S], S.codomain, S.domain)
        self._is_regular = False
        self.S, self.nesting = S, S.nesting + S.split
        with np.errstate(divide="ignore"):
            self.multiplier = None if S.multiplier is None else np.asarray(1 / S.multiplier)
        #: What has been solved for values of the resolvent, by point and side.
        self.columns: dict[tuple[float, bool], tuple[HilbertSpace, Array]] = {}

    @cached_property
    def solver(self) -> Solver:
        """The factors."""
        return solver_with_panels(self.S)

    @property
    def on_panels(self) -> Inverse:
        """The inverse that does the work: this one, or that of the operator on more panels."""
        return self._of_panels or self

    @cached_property
    def _of_panels(self) -> Inverse | None:
        if not isinstance(self.solver, OnPanels):
            return None
        inverse = Inverse(self.solver.inner.S)
        inverse.solver, self.S.remade[OnPanels] = self.solver.inner, inverse.S
        return inverse

    def apply(self, x: Array) -> Array:
        return self.codomain.unwhitened(self._solved(self.domain.whitened(x), False))

    def apply_adjoint(self, y: Array) -> Array:
        return self.domain.unwhitened(self._solved(self.codomain.whitened(y), True))

    def _solved(self, b: Array, transposed: bool) -> Array:
        with np.errstate(all="ignore"):
            x = self.solver.solve(b, transposed) if b.size else b
        if not np.isfinite(x).all():
            raise SingularError(f"{self.S!r} is singular, or the solution overflows. {_USE_LSTSQ}")
        return x

    @property
    def sensitivity(self) -> float:
        """By how much relative errors in the functions of an equation may grow in its solution."""
        if self.S.multiplier is None:  # It is a matrix, and acts on the values as they are.
            return 1.0
        return max(self.solver.condition, self.solver.gain * largest(self.S.multiplier))

    def _require_possible(self) -> None:
        """Refuse an operator that has no inverse, however fine its spaces."""
        S = self.S
        if S.shape[0] != S.shape[1]:
            raise SingularError(f"{S!r} has shape {S.shape}, so it has no inverse. {_USE_LSTSQ}")
        if S.multiplier is None:
            compact = all(isinstance(T, Sampled | Factors | Diagonal) for T in leaves(S))
            if compact and S.approximate:
                raise SingularError(
                    f"{S!r} is compact, so it has no bounded inverse: the equation is of the first "
                    "kind. Use lstsq, with damp or noise if the data are noisy."
                )
        elif not S.opaque and (place := _a_zero(S.multiplier, S.domain)) is not None:
            raise SingularError(
                f"The Multiplication in {S!r} vanishes near {place}, so there is no bounded "
                f"inverse. {_USE_LSTSQ}"
            )

    def require_regular(self) -> None:
        """Refuse a singular operator too."""
        if self._is_regular:
            return
        self._require_possible()
        if self._condition > _SINGULAR:
            kink = Origin(self.S).wants_splitting()  # As in a Volterra equation that grows.
            advice = (
                f"{SPLIT_IT} If that is no help: {_USE_LSTSQ}"
                if kink
                else f"{_USE_LSTSQ} {_SCALE_THEM}"
            )
            raise SingularError(f"{self.S!r} is singular, to rounding. {advice}")
        self._is_regular = True

    @property
    def _condition(self) -> float:
        is_division = isinstance(self.S, Diagonal) and self.S.g.all()  # As good as its data.
        return 1.0 if is_division else self.solver.condition

    def rounding_error(self) -> AlgebraEstimate:
        """Return the error that the linear algebra leaves in a solution."""
        S, condition, residual = self.S, self._condition, self.solver.backward_error
        if residual > max(1e-10, 100 * S.precision):
            return AlgebraEstimate(
                condition * residual,
                _NEARLY * EPS,
                f"Elimination is unstable for {S!r}: it leaves a relative residual of "
                f"{residual:.0e}, so a solution may be off by {condition * residual:.0e}. "
                "Use lstsq.",
            )
        return AlgebraEstimate(
            condition * EPS,
            min(_NEARLY, 0.01 / S.precision) * EPS,
            f"{S!r} is nearly singular: its condition number is about {condition:.0e}, so a "
            f"solution may have a relative error of {condition * S.precision:.0e}. See lstsq.",
        )

    def __str__(self) -> str:
        return f"inverse of ({self.S})" if self.depth < 5 else "inverse"


def _a_zero(g: Array, space: HilbertSpace) -> object:
    """Return a point near which a function vanishes, or None."""
    rule = rule_of(space)
    if not g.all():
        return rule.nodes[np.abs(g).argmin()]
    if not g.ndim or isinstance(rule, Indices | Given):
        return None
    if not isinstance(rule, Piecewise):  # On a box, it may as well jump at a break.
        changes = rule.nodes.ndim == 1 and g.min() < 0 < g.max()
        return f"{rule.nodes[np.diff(np.sign(g)).nonzero()[0][0]]:.4g}" if changes else None
    for k, piece in enumerate(g.reshape(-1, rule.n)):
        at_ends = rule.on_piece(k, np.array([0.0, 1.0])) @ piece
        if piece.min() < 0 < piece.max():
            return f"{rule.nodes[k * rule.n + np.abs(piece).argmin()]:.4g}"
        if np.abs(at_ends).min() < 64 * EPS * largest(piece):
            return f"{rule.edges[k + np.abs(at_ends).argmin()]:.4g}"
    return None


def simplified(inverse: Inverse) -> Form:
    """Return an inverse in a form that the algebra knows, if there is one."""
    S = inverse.S
    low, rest = split_low_rank(S)
    if isinstance(S, Inverse):
        return S.S
    if not isinstance(rest, Diagonal) or np.abs(rest.g).min() <= 1e-6 * largest(rest.g) * bool(low):
        return inverse
    reciprocal = remember(Diagonal(1 / rest.g, S.domain), _inverted, rest)
    if not isinstance(low, Factors):
        return reciprocal
    # The inverse differs from 1 / g only within the span of V / g. So with an orthonormal basis Q
    # of that, it is 1 / g - Q (Q* / g - Q* S^-1), and each row of Q* S^-1 is a stable solve.
    # Woodbury's formula would subtract terms as large as the square of the condition number.
    X = S.domain
    Q = X.unwhitened(orthonormal_rows(X.whitened(low.V / rest.g)))
    change = Factors(Q, Q / rest.g - inverse.apply_adjoint(Q), X, X).as_compressed()
    return combine([(1, reciprocal), (-1, remember(change, _change, rest, low))])


def _inverted(S: Form) -> Form:
    return simplified(Inverse(S))


def _change(rest: Form, low: Form) -> Form:
    return combine([(1, _inverted(rest)), (-1, _inverted(combine([(1, rest), (1, low)])))])
