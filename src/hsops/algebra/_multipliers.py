"""The multiplier ``g`` of an operator ``T = g + H``, where ``H`` is compact, and its arithmetic.

The compact operators are an ideal. So the multiplier of a sum, a product, an adjoint or an inverse
is the sum, the product, the adjoint or the inverse of the multipliers.

A multiplier is a constant, or a function that is given by its values at the nodes. Between products
of spaces it is a small matrix of those, with a row and a column for each summand::

    [[0, I], [I, K]] = [[0, 1], [1, 0]] + [[0, 0], [0, K]]

An entry joins two equal spaces of infinite dimension, since in finite dimensions every operator is
compact. A multiplier is always kept in its simplest form: None for zero, and one constant for a
multiple of the identity. One NaN stands for a multiplier of which any entry is unknown.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.spaces._product import ProductSpace, split_values, summands_of
from hsops.spaces._rule import Indices
from hsops.spaces._space import HilbertSpace, rule_of

if TYPE_CHECKING:
    from hsops.algebra._form import Form

#: The non-zero entries of a multiplier, by the numbers of a summand of the codomain and the domain.
Entries: TypeAlias = dict[tuple[int, int], Array]


class MultiplierMatrix(NamedTuple):
    """A multiplier between products of spaces, other than a multiple of the identity."""

    entries: Entries
    domain: HilbertSpace
    codomain: HilbertSpace


Multiplier: TypeAlias = Array | MultiplierMatrix


def entries_of(g: Multiplier | None, domain: HilbertSpace) -> Entries:
    """Return any multiplier as a matrix. An array is a diagonal one."""
    if g is None:
        return {}
    if isinstance(g, MultiplierMatrix):
        return g.entries
    spaces = summands_of(domain)
    parts = map(constant_if_possible, split_values(g, domain)) if g.ndim else [g] * len(spaces)
    diagonal = enumerate(zip(spaces, parts, strict=True))
    return {(k, k): part for k, (X, part) in diagonal if not rule_of(X).finite and part.any()}


def constant_if_possible(values: Array) -> Array:
    """Return the values of a function, or one number if they are all equal."""
    return np.asarray(values.flat[0]) if np.all(values == values.flat[0]) else values


def from_entries(entries: Entries, X: HilbertSpace, Y: HilbertSpace) -> Multiplier | None:
    """Return the simplest form of the multiplier from ``X`` to ``Y`` that has these entries."""
    if not entries:
        return None
    if any(np.isnan(g).any() for g in entries.values()):
        return np.array(np.nan)
    first = next(iter(entries.values()))
    if X == Y:
        identity = entries_of(np.array(1.0), X)
        is_constant = all(not g.ndim and g == first for g in entries.values())
        if not isinstance(X, ProductSpace) or (is_constant and entries.keys() == identity.keys()):
            return first
    return MultiplierMatrix(entries, X, Y)


def is_unknown(g: Multiplier | None) -> bool:
    """Tell whether a multiplier is unknown, as that of a user's operator is."""
    return g is not None and not isinstance(g, MultiplierMatrix) and bool(np.isnan(g).any())


def is_variable(g: Multiplier | None) -> bool:
    """Tell whether a multiplier holds a function, which is known only at the nodes."""
    if isinstance(g, MultiplierMatrix):
        return any(entry.ndim for entry in g.entries.values())
    return g is not None and g.ndim > 0


def largest_entry(g: Multiplier) -> float:
    """Return the largest absolute value in a multiplier."""
    return max(map(largest, g.entries.values())) if isinstance(g, MultiplierMatrix) else largest(g)


def diagonal_of(g: Multiplier | None) -> Array:
    """Return the factor of each value in its own image. Only a matrix has more to it than that."""
    if not isinstance(g, MultiplierMatrix):
        return np.asarray(0.0 if g is None else g)
    if g.domain != g.codomain:
        return np.array(0.0)
    spaces = enumerate(summands_of(g.domain))
    return np.concatenate([np.broadcast_to(g.entries.get((k, k), 0.0), X.dim) for k, X in spaces])


def apply_multiplier(g: Multiplier | None, u: Array) -> Array:
    """Return ``g u``, for values or coordinates along the last axis."""
    if not isinstance(g, MultiplierMatrix):
        return np.zeros(()) if g is None else np.asarray(g * u)
    image = np.zeros((*u.shape[:-1], g.codomain.dim), np.result_type(u, *g.entries.values()))
    parts, image_parts = split_values(u, g.domain), split_values(image, g.codomain)
    for (i, j), entry in g.entries.items():
        image_parts[i] += entry * parts[j]
    return image


# The multipliers of expressions.


def multiplier_of_diagonal(g: Array, space: HilbertSpace) -> Multiplier | None:
    """Return the multiplier of the operator that multiplies the values by ``g``."""
    if rule_of(space).finite:  # In finite dimensions every operator is compact.
        return None
    if g.ndim and isinstance(space, ProductSpace):
        return from_entries(entries_of(g, space), space, space)
    return g


def multiplier_of_adjoint(T: Form) -> Multiplier | None:
    """Return the multiplier of ``T*``."""
    g = T.multiplier
    if not isinstance(g, MultiplierMatrix):
        return None if g is None else np.asarray(g.conj())
    transposed = {(j, i): np.asarray(entry.conj()) for (i, j), entry in g.entries.items()}
    return MultiplierMatrix(transposed, g.codomain, g.domain)


def multiplier_of_sum(terms: Sequence[tuple[complex, Form]]) -> Multiplier | None:
    """Return the multiplier of a linear combination."""
    multipliers = [(c, T.multiplier) for c, T in terms if T.multiplier is not None]
    arrays = [c * g for c, g in multipliers if not isinstance(g, MultiplierMatrix)]
    if len(arrays) == len(multipliers) or any(map(is_unknown, arrays)):
        return _sum_unless_zero(arrays)
    _, T = terms[0]
    summands = defaultdict(list)
    for c, g in multipliers:
        for position, entry in entries_of(g, T.domain).items():
            summands[position].append(c * entry)
    return from_entries(_add_up(summands), T.domain, T.codomain)


def multiplier_of_product(factors: Sequence[Form]) -> Multiplier | None:
    """Return the multiplier of a product, whose last factor acts first."""
    multipliers = [T.multiplier for T in factors if T.multiplier is not None]
    if len(multipliers) < len(factors):  # A product with a compact factor is compact.
        return None
    arrays = [g for g in multipliers if not isinstance(g, MultiplierMatrix)]
    if len(arrays) == len(multipliers):
        return np.asarray(math.prod(arrays))
    if any(map(is_unknown, arrays)):
        return np.array(np.nan)
    product, *others = (entries_of(T.multiplier, T.domain) for T in factors)
    for right in others:
        summands = defaultdict(list)
        for (i, k), left_entry in product.items():
            for (row, j), right_entry in right.items():
                if row == k:
                    summands[i, j].append(left_entry * right_entry)
        product = _add_up(summands)
    return from_entries(product, factors[-1].domain, factors[0].codomain)


def multiplier_of_inverse(T: Form) -> Multiplier | None:
    """Return the multiplier of the inverse. It is unknown if that of ``T`` is a singular matrix."""
    g = T.multiplier
    if not isinstance(g, MultiplierMatrix):
        with np.errstate(divide="ignore", invalid="ignore"):
            return None if g is None else np.asarray(1 / g)
    entries = {}
    for group in groups_of(g):
        try:
            inverses = np.linalg.inv(group.matrices)
        except np.linalg.LinAlgError:
            return np.array(np.nan)
        for row, column in np.argwhere(inverses.any(axis=0)).tolist():
            values = constant_if_possible(inverses[:, row, column])
            entries[group.columns[row], group.rows[column]] = values
    return from_entries(entries, g.codomain, g.domain)


def _sum_unless_zero(terms: Sequence[Array]) -> Array | None:
    """Return a sum, or None if its terms cancel to rounding."""
    if not terms:
        return None
    if len(terms) == 1:  # The usual case, in which nothing can cancel.
        return np.asarray(terms[0]) if np.count_nonzero(terms[0]) else None
    total = np.asarray(sum(terms))
    cancels = np.all(np.abs(total) <= 8 * EPS * sum(map(np.abs, terms)))
    return None if cancels else total


def _add_up(summands: Mapping[tuple[int, int], Sequence[Array]]) -> Entries:
    totals = {position: _sum_unless_zero(terms) for position, terms in summands.items()}
    return {position: total for position, total in totals.items() if total is not None}


# A matrix of functions, point by point.


class Group(NamedTuple):
    """The summands that are equal to one space. A multiplier joins them to no others."""

    space: HilbertSpace
    rows: list[int]  #: Their numbers in the codomain.
    columns: list[int]  #: Their numbers in the domain.
    #: The multiplier between them: a matrix for each node, or just one if it is constant.
    matrices: Array


def groups_of(g: MultiplierMatrix) -> Iterator[Group]:
    """Yield a group for each distinct summand of infinite dimension."""
    Xs, Ys = summands_of(g.domain), summands_of(g.codomain)
    for space in dict.fromkeys(Z for Z in (*Xs, *Ys) if not rule_of(Z).finite):
        rows = [i for i, Y in enumerate(Ys) if space == Y]
        columns = [j for j, X in enumerate(Xs) if space == X]
        entries = {(i, j): entry for (i, j), entry in g.entries.items() if i in rows}
        count = max((entry.size for entry in entries.values()), default=1)
        matrices = np.zeros(
            (count, len(rows), len(columns)), np.result_type(float, *entries.values())
        )
        for (i, j), entry in entries.items():
            matrices[:, rows.index(i), columns.index(j)] = entry
        yield Group(space, rows, columns, matrices)


def solve_shifted(g: Multiplier | None, shifts: Array, b: Array) -> Array:
    """Solve ``(shift - g) u = b`` at each node, with a shift for each row of ``b``."""
    if not isinstance(g, MultiplierMatrix):
        return np.asarray(b / (shifts[:, None] - diagonal_of(g)))
    # This stands for the summands of finite dimension.
    u = np.asarray(b / shifts[:, None], np.result_type(b, shifts, *g.entries.values()))
    b_parts, u_parts = split_values(b, g.domain), split_values(u, g.domain)
    for _, rows, _, matrices in groups_of(g):
        shifted = shifts[:, None, None, None] * np.eye(len(rows)) - matrices
        shifted[np.linalg.det(shifted) == 0] = np.nan
        stacked = np.stack([b_parts[i] for i in rows], axis=-1)
        solved = np.linalg.solve(shifted, stacked[..., None])[..., 0]
        for k, i in enumerate(rows):
            u_parts[i][...] = solved[..., k]
    return u


def continuous_spectrum(T: Form) -> Iterator[tuple[float, float]]:
    """Yield the ends of each real interval that a multiplier, or an eigenvalue of it, runs over."""
    if not is_variable(T.multiplier):
        return
    g = MultiplierMatrix(entries_of(T.multiplier, T.domain), T.domain, T.codomain)
    for space, _, _, matrices in groups_of(g):
        if len(matrices) > 1 and not isinstance(rule_of(space), Indices):
            for branch in np.sort(np.linalg.eigvals(matrices)).T:
                real = branch.real[branch.imag == 0]
                if len(real):
                    yield real.min(), real.max()
