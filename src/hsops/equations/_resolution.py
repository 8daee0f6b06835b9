"""Whether the nodes are enough for an answer: a quick look, and the search for better ones."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np

from hsops._arrays import Array, norm
from hsops.algebra._compound import terms_of
from hsops.algebra._form import Form
from hsops.equations._solvers import rough_norm
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._accuracy import SPLIT_IT, Comparison, guides
from hsops.kernels._origin import Origin
from hsops.kernels._refine import search
from hsops.spaces._interval import Piecewise
from hsops.spaces._space import HilbertSpace, rule_of

Answer = TypeVar("Answer")

_PLAINLY = 1e-3
PASS_TOL = "Pass tol, and the spaces are refined until the answer settles."
REFINE = "Use the operator's refine(tol) first."


def misfit(T: Form) -> float:
    """Return the largest relative error in the quadrature of a function that went into ``T``."""
    return max((S.misfit for S in Origin(T).functions), default=0.0) if T.approximate else 0.0


def misfit_of_terms(S: Form) -> float:
    """Return the same for a square operator, as an absolute error."""
    shares = ((abs(factor) * misfit(term), term) for factor, term in terms_of(S))
    return sum(share * rough_norm(term) for share, term in shares if share > 1e-13)


def warn_if_unresolved(T: Form, error: float, mend: str = PASS_TOL) -> None:
    """Speak up if a rough estimate of an answer's relative ``error`` is plainly large."""
    if error > _PLAINLY:
        _warn(
            f"The nodes of {T.domain!r} do not resolve this problem: the answer may have a "
            f"relative error of {error:.0e}. {mend}" + f" {SPLIT_IT}" * Origin(T).wants_splitting(),
            ConvergenceWarning,
        )


def settled(
    ask: Callable[..., Answer],
    change: Callable[[Answer, Answer], tuple[float, Array | None]],
    forms: tuple[Form, ...],
    tol: float,
    name: str,
) -> Answer:
    """Return ``ask(*forms)`` from spaces so fine that the answer moved by less than ``tol``.

    ``change(coarse, fine)`` is relative, and may come with the change at each finer node.
    """
    answers: dict[Origin, Answer] = {}
    finest: dict[Origin, Answer] = {}

    def judge(origin: Origin, hold: Collection[HilbertSpace]) -> Comparison:
        if origin not in answers:
            answers.clear()
            answers[origin] = ask(*origin.forms)
        move = origin.to_compare(hold)
        others = origin.remade(move)
        pair = [answers[origin], ask(*others)][:: -1 if origin.at_the_limit else 1]
        if not hold:
            finest[origin] = pair[1]
        error, where = change(*pair)
        m, n = others[0].shape
        local = np.zeros(n) if where is None or len(where) != n else _share(where, others[0].domain)
        return Comparison(error, 1.0, np.zeros(m), local, guides(origin, move))

    best = search(Origin(*forms), judge, tol, name)[0]
    return finest[best] if best in finest else ask(*forms)


def _share(errors: Array, space: HilbertSpace) -> Array:
    """Weigh the error at each node by what its piece adds to the norm."""
    rule = rule_of(space)
    n = rule.n if isinstance(rule, Piecewise) else 1
    return np.asarray(errors * np.sqrt(rule.weights.reshape(-1, n).sum(axis=1).repeat(n)))


def relative(differences: Array, sizes: Array, space: HilbertSpace) -> tuple[float, Array]:
    """Measure some functions against their ``sizes``: in norm, and node by node."""
    shares = np.abs(differences) / np.where(sizes > 0, sizes, 1)[:, None]
    return max(norm(space.whitened(row)) for row in shares), shares.max(axis=0)
