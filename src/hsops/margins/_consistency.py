"""Whether targets can hold together, and how they are reconciled if they cannot.

Two margins of one table have equal sums wherever they overlap. For rows and columns, that is
``<f, rows> = <e, cols>`` (Proposition 2.2). Targets *conflict* if the gap between two such sums is
more than rounding can explain. There are two allowances for rounding:

- for the targets, `rounding_level` times the sum of the magnitudes of the terms of both sums;
- for targets that were summed from the table, a multiple of `_cell_error`.

A gap between rows and columns is a conflict if it exceeds each allowance. Any other gap must exceed
their sum. `two_way_conflict` and `k_way_conflict` find and describe a conflict, and `report` warns
or raises as the user chose.

A *total* is one entry of a target, such as the sum of one row. To reconcile targets is to change
the totals so as to

    minimise sum(change² / weight)  subject to  every gap being zero.

For a conflict the weights are equal, which is least squares. For a gap that is only rounding,
`nearest` and `rescale` weight each total by its size instead, so that no small total absorbs the
rounding error of a large one. The method depends on what else the targets must satisfy:

- Without bounds, least squares is part of the pseudoinverse, in `ClosedForm.onto_range` and in
  `_romero`. The weighting by size is `close_gap_by_size`, here.
- With bounds on the cells, a total must also stay within the range that its cells can attain. Fixed
  cells may then split a matrix into blocks that share no row or column. Each block has one gap,
  which the network solver of `balancing` closes by a search in one variable.
- The gaps between three or more margins are coupled, so with bounds they make a quadratic program.
  `balancing._k_way` gives that to its own solver.

``inconsistent="scale"`` is a different method, `GrandTotals`. It multiplies each margin by one
factor, and any gap that remains is then reconciled as above.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np

from hsops._arrays import EPS, Array, Pair, Shape, first, product
from hsops._checks import listing, require_choice
from hsops.containers._array_libraries import NUMPY
from hsops.containers._layout import COLS, ROWS
from hsops.containers._table import Table
from hsops.containers._targets._two_way import Targets
from hsops.errors import InconsistentMarginsError, InconsistentMarginsWarning, _warn
from hsops.margins._scaling import ScaledVectors, Scaling

if TYPE_CHECKING:
    from hsops.margins._orthogonalisation import SingularVectors

Policy: TypeAlias = Literal["warn", "raise", "reconcile"]
_POLICIES = get_args(Policy)
#: The names of the target and of the weight vectors, for the row sums and for the column sums.
_NAMES = {ROWS: ("rows", "e"), COLS: ("cols", "f")}


def require_policy(inconsistent: object) -> None:
    """Refuse an unknown value of ``inconsistent``."""
    require_choice(inconsistent, "inconsistent", _POLICIES)


def report(conflict: str, inconsistent: str, advice: str = "") -> None:
    """Raise, warn or stay silent about a conflict between targets, as ``inconsistent`` says."""
    if inconsistent == "raise":
        fix = 'Correct them, or pass inconsistent="reconcile" for the nearest that can hold.'
        raise InconsistentMarginsError(f"{conflict} {fix}{advice}")
    if inconsistent == "warn":
        outcome = 'The nearest targets that can hold are used; inconsistent="reconcile" is silent.'
        _warn(f"{conflict} {outcome}{advice}", InconsistentMarginsWarning)


def format_distinct(a: complex, b: complex) -> tuple[str, str]:
    """Format two numbers with enough digits to tell them apart."""
    digits = 12 if f"{a:.12g}" != f"{b:.12g}" else 17
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


# What rounding can explain.


@lru_cache(maxsize=256)
def rounding_level(eps: float, m: int, n: int) -> float:
    """Return the gap that rounding can leave between a sum of ``m`` targets and a sum of ``n``.

    It is relative to the sum of the magnitudes of the targets, whose own precision is ``eps``.
    """
    # Each target was rounded once, and may itself be a sum that was taken in its own dtype. At
    # worst there are min(m, n) such sums of max(m, n) cells. Random errors grow like the square
    # root of the number of cells in each, and average out like that of the number of sums.
    in_targets = eps * (1 + math.sqrt(max(m, n) / min(m, n)) / 2)
    # Pairwise summation in float64 errs by EPS times the depth of its tree. 4 is a safety factor.
    in_pairwise_sums = 4 * EPS * math.log2(2 * (m + n))
    return in_targets + in_pairwise_sums


def _cell_error(table: Table | None, eps: float, axes: int = 2) -> Array:
    """Return a generous estimate of the error that one cell brings into a sum, for each problem.

    If the cells cancel, as after subtracting the row and column means, the margins consist of
    nothing but such errors, and their own size says nothing of their accuracy. The estimate is the
    rounding error of a typical cell, times a safety factor of 8. Finding a typical cell samples the
    table, so call this only for a gap that exceeds the allowance for the targets.
    """
    return np.zeros(()) if table is None else 8 * table.noise(eps, axes)


# Conflicts between rows and columns.


def two_way_conflict(A: Scaling, b: Pair, targets: Targets, table: Table | None) -> str | None:
    """Describe a conflict between the targets, if there is one. ``b`` is their scaled pair."""
    e, f = A.e.given, A.f.given
    if not (e.all_nonzero and f.all_nonzero) and (conflict := zero_vector_conflict(targets)):
        return conflict
    if not targets.several:
        return _conflict_between_sides(e, f, b, targets, table)
    rows, cols = targets.with_vector_axis(targets.rows, targets.cols.conj())
    return (
        _conflict_within_side(A.e, rows, ROWS, targets, table)
        or _conflict_within_side(A.f, cols, COLS, targets, table)
        or _conflict_between_sides(e, f, (e.scaled(rows), f.scaled(cols)), targets, table)
    )


def zero_vector_conflict(targets: Targets) -> str | None:
    """Describe a target that is not zero although its ``e`` or ``f`` is, if there is one."""
    both_targets = targets.with_vector_axis(targets.rows, targets.cols)
    both_vectors = targets.with_vector_axis(targets.e, targets.f)
    sides = zip(_NAMES.values(), both_targets, both_vectors, strict=True)
    for (name, letter), target_of_each_vector, vectors in sides:
        for k in np.flatnonzero(~vectors.any(axis=1)):
            target = target_of_each_vector[..., k, :]
            if target.any():
                return (
                    f"{targets.name_of(letter, k)} is zero, so {targets.name_of(name, k)} can only "
                    f"be zero, but it holds {target[first(target != 0)]:.12g}."
                )
    return None


def _conflict_between_sides(
    e: ScaledVectors, f: ScaledVectors, b: Pair, targets: Targets, table: Table | None
) -> str | None:
    """Describe the ``e`` and ``f`` for which ``<f, rows>`` is furthest from ``<e, cols>``."""
    s, r = b
    level = rounding_level(targets.eps, f.space.dim, e.space.dim)
    if _are_close(f.inner(s), e.inner(r).conj().mT, level):
        return None

    # Sum again by pairwise summation, whose rounding error is what the level allows for.
    row_totals = np.stack([(s * dual).sum(axis=-1) for dual in f.dual], axis=-1)
    col_totals = np.stack([(r * dual).sum(axis=-1) for dual in e.dual], axis=-2).conj()
    gap = np.abs(row_totals - col_totals)
    size = product(np.abs(s), np.abs(f.dual).T) + product(np.abs(r), np.abs(e.dual).T).mT
    conflicting = gap > level * size
    if not conflicting.any():
        return None
    # Independent errors in the cells add up to |e| |f| times one of them, in <f, T e>.
    norms = np.sqrt(e.square * f.square.T)
    conflicting = conflicting & ~(gap <= _cell_error(table, targets.eps)[..., None, None] * norms)
    if not conflicting.any():
        return None

    index, where = _locate_worst(conflicting, gap / np.where(norms > 0, norms, 1), targets)
    j, i = index[-2:]
    row_total, col_total = (
        np.broadcast_to(totals, conflicting.shape)[index].item()
        * e.scale[j].item()
        * f.scale[i].item()
        for totals in (row_totals, col_totals)
    )
    return totals_disagree(row_total, col_total, targets, where, e_index=j, f_index=i)


def _are_close(a: Array, b: Array, rtol: float) -> bool:
    if a.size == b.size == 1:  # Python compares two numbers several times faster than NumPy.
        return bool(abs(a.item() - b.item()) <= rtol * abs(a.item()))
    return bool(np.all(abs(a - b) <= rtol * abs(a)))


def _conflict_within_side(
    vectors: ScaledVectors, target: Array, side: int, targets: Targets, table: Table | None
) -> str | None:
    """Describe a linear relation between the vectors that their targets fail to satisfy, if any.

    ``side`` is `ROWS` for ``e`` and ``rows``, or `COLS` for ``f`` and ``cols``.
    """
    if len(vectors) == len(vectors.given):  # They are independent.
        return None
    vectors = cast("SingularVectors", vectors)
    P = vectors.target_projector
    unit_targets = target / NUMPY.delta(vectors.given.norm)
    gap = np.abs(unit_targets - P @ unit_targets)
    size = np.abs(unit_targets).max(axis=(-2, -1), keepdims=True)
    amplification = np.abs(P).sum(axis=1, keepdims=True)
    # The relation holds only to the tolerance of the rank, and the targets only to their own
    # precision. P amplifies both errors by at most its absolute row sums.
    # The numbers 4 and 8 are safety factors.
    allowed = 4 * (vectors.tolerance + 8 * targets.eps) * size * amplification
    if not (gap > allowed).any():
        return None
    cell_error = _cell_error(table, targets.eps)[..., None, None]
    conflicting = gap > allowed + 4 * cell_error * amplification
    if not conflicting.any():
        return None

    index, where = _locate_worst(conflicting, gap, targets)
    k, position = index[-2:]
    name, letter = _NAMES[side]
    others = [targets.name_of(letter, j) for j in np.flatnonzero(np.abs(P[k]) > 1e-6) if j != k]
    return (
        f"The targets disagree{where}: {targets.name_of(letter, k)} is a combination of "
        f"{listing(others, show=str)}, but {targets.name_of(name, k)} is not the same combination "
        f"of their targets, at {targets.layout.locator([side])((position,))}."
    )


def _locate_worst(conflicting: Array, gap: Array, targets: Targets) -> tuple[Shape, str]:
    """Return the index of the largest gap in the first problem with a conflict, and its place."""
    problems = np.asarray(conflicting.any(axis=(-2, -1)))
    problem = first(problems)
    gap = np.where(conflicting, gap, -1)[problem]
    index = *problem, *first(gap == gap.max())
    if not problems.ndim:
        return index, ""
    place = targets.layout.locator(range(-len(targets.layout.axes), -2))(problem)
    return index, f" in {np.count_nonzero(problems)} of {problems.size} problems, first at {place}"


def totals_disagree(
    row_total: complex,
    col_total: complex,
    targets: Targets,
    where: str = "",
    *,
    e_index: int = 0,
    f_index: int = 0,
) -> str:
    """Return the message for two grand totals that differ. The indices pick among several."""
    a, b = format_distinct(row_total, col_total)
    if targets.arguments.e is None and targets.arguments.f is None:
        totals = f"rows add up to {a} but cols to {b}"
    else:
        rows, e = targets.name_of("rows", e_index), targets.name_of("e", e_index)
        cols, f = targets.name_of("cols", f_index), targets.name_of("f", f_index)
        e = f"conj({e})" if targets.e.dtype.kind == "c" else e
        totals = f"<{f}, {rows}> is {a} but <{e}, {cols}> is {b}"
    hint = "".join(axis.total_hint() for axis in targets.layout.axes[-2:])
    gap = abs(row_total - col_total)
    return f"The targets disagree{where}: {totals}, a gap of {gap:.3g}.{hint}"


# Conflicts between the margins of a K-way table.


class Overlap(NamedTuple):
    """Two margins, each summed down to the axes that both keep. The arrays are flat."""

    keys: tuple[object, object]
    sums: Pair
    #: The sum of the magnitudes of the terms of both sums.
    size: Array
    #: The number of terms in one sum of each margin.
    terms: tuple[int, int]
    #: The precision of the less precise margin.
    eps: float
    #: Returns the labels of the sum at an index, or "" if the margins share no axis.
    locate: Callable[[int], str]


def k_way_conflict(overlaps: Iterable[Overlap], table: Table | None) -> str | None:
    """Describe the largest gap between two margins that rounding cannot explain, if there is one.

    Comparing pairs is enough: if every two margins agree, and every cell may take any value, then
    some table has all of them. The errors in the sums of ``table``, if it is given, count as
    rounding too.
    """
    worst, conflict = 0.0, None
    for overlap in overlaps:
        a, b = overlap.sums
        gap = np.abs(a - b)
        allowed = rounding_level(overlap.eps, *overlap.terms) * overlap.size
        gap = np.where(gap > allowed, gap, 0)
        if table is not None and gap.any():
            shape = table.layout.shape
            cells_per_sum = math.prod(shape) / gap.size
            sum_error = _cell_error(table, overlap.eps, len(shape)) * math.sqrt(cells_per_sum)
            gap = np.where(gap <= allowed + sum_error, 0, gap)
        k = int(np.argmax(gap))
        if gap[k] > worst:
            worst, conflict = gap[k], _margins_disagree(overlap, k)
    return conflict


def _margins_disagree(overlap: Overlap, k: int) -> str:
    a, b = overlap.sums[0][k], overlap.sums[1][k]
    first_sum, second_sum = format_distinct(a, b)
    place = overlap.locate(k)
    where = f"at {place} " if place else ""
    return (
        f"The margins {overlap.keys[0]!r} and {overlap.keys[1]!r} disagree: {where}they add up to "
        f"{first_sum} and {second_sum}, a gap of {abs(a - b):.3g}."
    )


# Reconciling by size, and by scaling.


def relative_gap(A: Scaling, pair: Pair, sizes: Pair) -> Array:
    """Return ``<f, y> - <e, x>`` relative to the size of its terms, for one vector on each side.

    ``sizes`` holds the magnitude against which each entry of ``pair`` is measured.
    """
    y, x = pair
    total_size = sizes[0] @ np.abs(A.f.dual.T) + sizes[1] @ np.abs(A.e.dual.T)
    return np.asarray((A.f.inner(y) - A.e.inner(x)) / np.where(total_size > 0, total_size, 1))


def close_gap_by_size(A: Scaling, pair: Pair, sizes: Pair) -> Pair:
    """Make ``<f, y>`` equal ``<e, x>``, by moving each total the same fraction of its size."""
    y, x = pair
    fraction = relative_gap(A, pair, sizes)
    return y - fraction * sizes[0] * np.sign(A.f.dual), x + fraction * sizes[1] * np.sign(A.e.dual)


class GrandTotals:
    """The factors of ``inconsistent="scale"``, which equalise the grand totals of the margins.

    Each margin gets the grand total of the first. The totals of a margin lie along its last axis,
    and its grand total is their sum, weighted by ``weights``. A factor is 1 if no positive factor
    would do, because one of the two grand totals is zero to rounding or their signs differ. It is
    also 1 for the problems of a stack where ``known`` is false.
    """

    def __init__(
        self,
        margins: Sequence[Array],
        weights: Sequence[Array | float],
        eps: float,
        known: Array | bool = True,
    ) -> None:
        self._margins, self._weights = margins, weights
        lengths = [margin.shape[-1] for margin in margins]
        self._level = 2 * rounding_level(eps, max(lengths), min(lengths))
        self._totals: list[Array] = []
        signs = []
        for margin, weight in zip(margins, weights, strict=True):
            terms = margin * weight
            total = terms.sum(axis=-1, keepdims=True)
            is_nonzero = np.abs(total) > self._level * np.abs(terms).sum(axis=-1, keepdims=True)
            self._totals.append(total)
            signs.append(np.where(is_nonzero, np.sign(total), 0))
        self._scalable = [known & (sign * signs[0] > 0) for sign in signs]
        self.factors = [
            np.where(scalable, self._totals[0] / np.where(scalable, total, 1), 1)
            for scalable, total in zip(self._scalable, self._totals, strict=True)
        ]

    @classmethod
    def of_sides(cls, targets: Targets, known: Array | bool = True) -> GrandTotals:
        """Return the grand totals of rows and columns, ``<f, rows>`` and ``<e, cols>``."""
        if targets.several:
            raise ValueError(
                'inconsistent="scale" needs one e and one f: with several, a side has no single '
                'grand total. Pass inconsistent="reconcile".'
            )
        weights = targets.Y.riesz(targets.f), targets.X.riesz(targets.e)
        return cls((targets.rows, targets.cols), weights, targets.eps, known)

    def advice(self) -> str:
        """Return a sentence that suggests the scaling, or "" if it would change nothing."""
        if all(np.all(np.abs(factor - 1) <= self._level) for factor in self.factors):
            return ""
        return ' To multiply later margins to the total of the first, pass inconsistent="scale".'

    def scaled(self) -> list[Array]:
        """Return the margins times their factors."""
        return [margin * factor for margin, factor in zip(self._margins, self.factors, strict=True)]

    def pull_back(self, gradients: Sequence[Array]) -> list[Array]:
        """Convert gradients with respect to the scaled margins into those for the given ones."""
        pulled = [gradients[0]]
        for k in range(1, len(gradients)):
            # The factor is totals[0] / totals[k], so its gradient reaches both margins.
            by_factor = (gradients[k] * self._margins[k]).sum(axis=-1, keepdims=True)
            by_first_total = by_factor / np.where(self._scalable[k], self._totals[k], np.inf)
            pulled[0] = pulled[0] + by_first_total * self._weights[0]
            pulled.append(self.factors[k] * (gradients[k] - by_first_total * self._weights[k]))
        return pulled
