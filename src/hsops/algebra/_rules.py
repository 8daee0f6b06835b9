"""The rules of the algebra: which form an adjoint, a sum or a product takes.

Terms of the same kind are merged, a product with a low-rank factor is low-rank, and two tensor
products are multiplied factor by factor. Anything else is kept as an unevaluated expression. So a
sparse, matrix-free or low-rank operator is not made dense unless it meets a dense one, and the
function behind a kernel is never lost.
Block operators are combined block by block, by the same rules.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from hsops._arrays import EPS, as_double, norm, norms
from hsops.algebra._block import (
    Block,
    Entry,
    Grid,
    form_of_multiplier,
    from_grid,
    grid_of,
    is_zero_block,
)
from hsops.algebra._compound import (
    Adjoint,
    Compound,
    Product,
    Sum,
    Terms,
    count_leaves,
    parts_of,
    spaces_of_factors,
    spaces_of_terms,
    terms_of,
)
from hsops.algebra._entries import matrix
from hsops.algebra._form import Form, Recipe, Step, TensorStep, fold
from hsops.algebra._kronecker import Kronecker, KroneckerDiagonal, as_separable, scaled_product
from hsops.algebra._scalars import number
from hsops.algebra._spectral import leading_triplets
from hsops.algebra._stored import Dense, Diagonal, Factors, Sparse, is_multiple_of_identity
from hsops.spaces._product import ProductRule, ProductSpace
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._tensor import tensor_space

_MAX_EAGER_LENGTH = 32  # An expression up to this length is simplified after every operation.
_MAX_BLOCK_LENGTH = 8  # Blocks with more leaves than this are not multiplied out.


def adjoint(T: Form) -> Form:
    """Return the adjoint ``T*``."""
    match T:
        case Adjoint():
            return T.T
        case Diagonal() if not T.is_complex:
            return T
        case KroneckerDiagonal():
            return tensor_product(*map(adjoint, T.factors))
        case Diagonal():
            conjugate = Diagonal(T.g.conj(), T.domain)
            conjugate.precision = T.precision
            # Conjugation commutes with interpolation, so given values need no recipe.
            return conjugate if T.recipe is None else record_recipe(conjugate, adjoint, T)
        case Factors():
            return record_recipe(T.with_factors(T.U, T.V, T.codomain, T.domain), adjoint, T)
        case Sum():
            return Sum([c.conjugate() for c in T.coefficients], *map(adjoint, T.parts))
        case Kronecker():
            return Kronecker(*map(adjoint, T.parts))
        case Block():
            return Block([list(map(adjoint, column)) for column in zip(*T.rows, strict=True)])
    return Adjoint(T)


def is_explicit(T: Form) -> bool:
    """Tell whether ``T`` is a dense or low-rank array, so that a dense matrix loses nothing."""
    return isinstance(T.T if isinstance(T, Adjoint) else T, Dense | Factors)


# Sums.


def combine(terms: Terms) -> Form:
    """Return a linear combination, with the terms of each kind merged into one."""
    total = _unmerged_sum(terms)
    longest = max(T.count if isinstance(T, Sum) else 1 for _, T in terms)
    passes_power_of_two = total.count.bit_length() > longest.bit_length()
    if longest > _MAX_EAGER_LENGTH and not passes_power_of_two:
        return total  # A long sum is merged each time it doubles, so a term costs O(1) on average.

    groups = _group_by_kind(total.terms)
    merged: list[tuple[complex, Form]] = []
    for kind, group in groups.items():
        # A single term absorbs its coefficient only if it is the whole sum. A sparse one never
        # does, so that it keeps sharing its data.
        absorbs_coefficient = (
            len(groups) == 1 and not _is_unscaled(*group[0]) and kind is not Sparse
        )
        if kind in _MERGERS and (len(group) > 1 or absorbs_coefficient):
            merged.append((1.0, _merge(kind, group)))
        elif kind is Block:
            merged += _block_sums(group)
        else:
            merged += group

    nonzero = [(c, T) for c, T in merged if not _is_zero(T)]
    if not nonzero:
        return Factors.zero(total.domain, total.codomain, total.dtype)
    if total.is_complex and not any(T.is_complex or isinstance(c, complex) for c, T in nonzero):
        # The complex terms have vanished, but the dtype of a sum must not depend on its values.
        return combine([(complex(c), T) for c, T in nonzero])
    if len(nonzero) < len(merged):
        return combine(nonzero)
    if len(merged) == 1 and _is_unscaled(*merged[0]):
        return merged[0][1]
    return _unmerged_sum(merged)


def _is_unscaled(coefficient: complex, T: Form) -> bool:
    """Tell whether a multiple of ``T`` is ``T`` itself. The factor ``1 + 0j`` makes it complex."""
    return coefficient == 1 and (T.is_complex or not isinstance(coefficient, complex))


def _unmerged_sum(terms: Terms) -> Sum:
    return Sum([c for c, _ in terms], *(T for _, T in terms))


def _combine_step(coefficients: list[complex], *parts: Form) -> Form:
    """Call `combine` with the signature of a step in a recipe."""
    return combine(list(zip(coefficients, parts, strict=True)))


def _group_by_kind(terms: Terms) -> dict[type[Form], list[tuple[complex, Form]]]:
    """Group the non-zero terms by class. Explicit ones join a dense one, and diagonals blocks."""
    has_block = any(c != 0 and isinstance(T, Block) for c, T in terms)
    has_dense = any(c != 0 and isinstance(T, Dense) for c, T in terms)
    groups: dict[type[Form], list[tuple[complex, Form]]] = {}
    for c, T in terms:
        if c != 0:
            kind = Dense if has_dense and is_explicit(T) else type(T)
            if has_block and kind is Diagonal:
                kind = Block
            groups.setdefault(kind, []).append((c, T))
    return groups


def _is_zero(T: Form) -> bool:
    if isinstance(T, Block):
        return all(map(is_zero_block, T.parts))
    return is_zero_block(T) or (isinstance(T, Diagonal) and not T.g.any())


def _merge(kind: type[Form], terms: Terms) -> Form:
    parts = [T for _, T in terms]
    result = _MERGERS[kind](terms, *spaces_of_terms(parts))
    return record_recipe(result, partial(_combine_step, [c for c, _ in terms]), *parts)


def _dense_sum(terms: Terms, X: HilbertSpace, Y: HilbertSpace) -> Form:
    # A multiple of a float32 matrix could overflow, so work in double precision.
    return Dense(reduce(np.add, (c * as_double(matrix(T)) for c, T in terms)), X, Y)


def _sparse_sum(terms: list[tuple[complex, Sparse]], X: HilbertSpace, Y: HilbertSpace) -> Form:
    # Unlike a Python number, a NumPy coefficient promotes a matrix of single precision.
    return Sparse(sum(np.multiply(c, 1.0) * T.M for c, T in terms), X, Y)


def _diagonal_sum(terms: list[tuple[complex, Diagonal]], X: HilbertSpace, Y: HilbertSpace) -> Form:
    g = sum(c * T.g for c, T in terms)
    scale = sum(abs(c * T.g) for c, T in terms)
    cancels = np.all(abs(g) <= 8 * EPS * scale)
    return Diagonal(0.0 if cancels else g, X)


def _low_rank_sum(terms: list[tuple[complex, Factors]], X: HilbertSpace, Y: HilbertSpace) -> Form:
    parts = [T for _, T in terms]
    V = np.concatenate([T.V if _is_unscaled(c, T) else c * T.V for c, T in terms])
    U = np.concatenate([T.U for T in parts]) if len(parts) > 1 else parts[0].U
    total = Factors(V, U, X, Y)
    total.rank_threshold = max(T.rank_threshold for T in parts)
    if len(parts) == 1 or total.rank <= total.rank_threshold:
        return total

    # Recompress: drop the singular values that are below the rounding error of the terms.
    V, U = total.whitened()
    rounding_error = 8 * EPS * norm(norms(V) * norms(U))
    triplets = leading_triplets(total, min(total.rank, *total.shape))
    return triplets.above(rounding_error).as_factors(X, Y)


_MERGERS: dict[type[Form], Callable[..., Form]] = {
    Dense: _dense_sum,
    Sparse: _sparse_sum,
    Diagonal: _diagonal_sum,
    Factors: _low_rank_sum,
}


def split_low_rank(T: Form) -> tuple[Form | None, Form | None]:
    """Return the low-rank terms of an operator and its other terms, or None where it has none."""
    low_rank = [(c, term) for c, term in terms_of(T) if isinstance(term, Factors)]
    rest = [(c, term) for c, term in terms_of(T) if not isinstance(term, Factors)]
    if not low_rank:
        return None, T
    if not rest:
        return T, None
    return combine(low_rank), combine(rest)


def without_multiplier(T: Form) -> Form:
    """Return the Hilbert-Schmidt part of ``T``, or ``T`` itself if its multiplier is unknown."""
    if T.multiplier is None or T.multiplier_unknown:
        return T
    return combine([(1.0, T), (-1.0, form_of_multiplier(T.multiplier, T.domain))])


# Products.


def compose(*factors: Form) -> Form:
    """Return the product of some operators, of which the last acts first."""
    return reduce(_compose_pair, factors)


def _compose_pair(left: Form, right: Form) -> Form:
    for factor, other in (left, right), (right, left):
        if is_multiple_of_identity(factor):
            return combine([(number(factor.g), other)])
    # Distributing the product over the low-rank terms keeps them low-rank. But each is then applied
    # to the other factor, which in a chain of n products would cost O(n^2).
    if max(count_leaves(left), count_leaves(right)) > _MAX_EAGER_LENGTH:
        return _product(left, right)
    left_parts = [part for part in split_low_rank(left) if part is not None]
    right_parts = [part for part in split_low_rank(right) if part is not None]
    return combine([(1.0, _product(A, B)) for A in left_parts for B in right_parts])


def _product(A: Form, B: Form) -> Form:
    """Multiply out ``A @ B`` if that keeps the structure, and otherwise return it unevaluated."""
    left, right = as_separable(A), as_separable(B)
    if left and right and left.domains == right.codomains:  # The mixed-product rule.
        product = tensor_product(*map(compose, left.factors, right.factors))
        return combine([(left.coefficient * right.coefficient, product)])
    X, Y = spaces_of_factors([A, B])
    dense_is_cheap = Y.dim * X.dim <= max(2**20, A.stored + B.stored)
    merged: Form
    if isinstance(A, Factors):
        merged = A.with_factors(A.V, B.apply_adjoint(A.U), X, Y)
    elif isinstance(B, Factors):
        merged = B.with_factors(A.apply(B.V), B.U, X, Y)
    elif isinstance(A, Diagonal) and isinstance(B, Diagonal):
        merged = Diagonal(A.g * B.g, X)
    elif isinstance(A, Dense) and is_explicit(B) and dense_is_cheap:
        merged = Dense(A.M @ matrix(B), X, Y)
    elif _have_matching_blocks(A, B):
        return _block_product(grid_of(A), grid_of(B))
    elif _passes_through_product(A, B):  # Its kernel is not an integral over the middle space.
        return Entry(0, 0, Product(A, B))
    else:
        return Product(A, B)
    return record_recipe(merged, compose, A, B)


def power(T: Form, exponent: int) -> Form:
    """Return ``T`` to a non-negative power, by repeated squaring."""
    if exponent == 0:
        return Diagonal(1.0, T.domain)
    if exponent == 1:
        return T
    half = power(T, exponent // 2)
    square = compose(half, half)
    return compose(square, T) if exponent % 2 else square


def tensor_product(*operators: Form) -> Form:
    """Return the tensor product. That of multiplications is a multiplication."""
    coefficients: list[complex] = []
    factors: list[Form] = []
    for T in operators:
        coefficient, its_factors = as_separable(T) or (1.0, (T,))
        coefficients.append(coefficient)
        factors += its_factors

    diagonals = [A for A in factors if isinstance(A, Diagonal)]
    product: Form
    if (axis := _axis_of_copies(factors)) is not None:
        # Finitely many copies of g + H have the multiplier g, which the product would hide.
        H = without_multiplier(factors[axis])
        G = Diagonal(np.asarray(factors[axis].multiplier), H.domain)
        parts = [tensor_product(*factors[:axis], A, *factors[axis + 1 :]) for A in (G, H)]
        product = combine([(1.0, part) for part in parts])
    elif len(diagonals) < len(factors):
        product = Kronecker(*factors)
    elif not any(A.g.ndim for A in diagonals):
        g = scaled_product([number(A.g) for A in diagonals])
        product = Diagonal(g, tensor_space(*(A.domain for A in factors)))
    elif all(A.domain.gram_diagonal is not None for A in factors):
        product = record_recipe(KroneckerDiagonal(*diagonals), TensorStep(tensor_product), *factors)
    else:
        product = Kronecker(*factors)
    if any(map(_is_zero, factors)):
        return Factors.zero(product.domain, product.codomain, product.dtype)
    return combine([(scaled_product(coefficients), product)])


def _axis_of_copies(factors: Sequence[Form]) -> int | None:
    """Return the position of a sum ``g + H``, if all other factors are finite diagonal matrices."""
    is_matrix = [isinstance(A, Diagonal) and A.multiplier is None for A in factors]
    if is_matrix.count(False) != 1:
        return None
    axis = is_matrix.index(False)
    T = factors[axis]
    has_multiplier = isinstance(T.multiplier, np.ndarray) and not T.multiplier_unknown
    return axis if isinstance(T, Sum) and has_multiplier else None


# Blocks.


def add_grids(terms: Sequence[tuple[complex, Grid]]) -> Grid:
    """Return a linear combination of grids of blocks, which all have the same layout."""
    coefficients = [c for c, _ in terms]

    def add(blocks: Sequence[Form]) -> Form:
        nonzero = [(c, T) for c, T in zip(coefficients, blocks, strict=True) if not _is_zero(T)]
        return combine(nonzero) if nonzero else blocks[0]

    same_rows = zip(*(grid for _, grid in terms), strict=True)
    return [[add(blocks) for blocks in zip(*rows, strict=True)] for rows in same_rows]


def _block_sums(terms: Terms) -> Terms:
    """Add those block operators and diagonal operators that are cut into blocks alike."""
    if len(terms) == 1 and _is_unscaled(*terms[0]):
        return terms
    by_layout: dict[tuple[int, int], list[tuple[complex, Grid]]] = {}
    for c, T in terms:
        grid = grid_of(T)
        by_layout.setdefault((len(grid), len(grid[0])), []).append((c, grid))
    return [(1.0, from_grid(add_grids(grids))) for grids in by_layout.values()]


def _have_matching_blocks(A: Form, B: Form) -> bool:
    """Tell whether ``A @ B`` can be multiplied out by blocks, and would stay a short expression."""
    if not (isinstance(A, Block) or isinstance(B, Block)):
        return False
    left, right = grid_of(A), grid_of(B)
    longest = max(count_leaves(T) for row in (*left, *right) for T in row)
    return len(left[0]) == len(right) and longest <= _MAX_BLOCK_LENGTH


def _block_product(left: Grid, right: Grid) -> Form:
    def row_times_column(row: Sequence[Form], column: Sequence[Form]) -> Form:
        pairs = zip(row, column, strict=True)
        terms = [(1.0, compose(A, B)) for A, B in pairs if not (_is_zero(A) or _is_zero(B))]
        return combine(terms) if terms else Factors.zero(column[0].domain, row[0].codomain)

    columns = list(zip(*right, strict=True))
    return from_grid([[row_times_column(row, column) for column in columns] for row in left])


def _passes_through_product(A: Form, B: Form) -> bool:
    """Tell whether ``A @ B`` has a product of function spaces in the middle, and at neither end."""
    ends_in_product = isinstance(B.domain, ProductSpace) or isinstance(A.codomain, ProductSpace)
    return isinstance(rule_of(A.domain), ProductRule) and not ends_in_product


# Recipes.


def record_recipe(result: Form, step: Step, *operands: Form) -> Form:
    """Record on a new ``result`` that it is ``step(*operands)``, and return it.

    It inherits the precision of its operands, and is approximate if any of them is.
    """
    result.precision = max(T.precision for T in (result, *operands))
    if result.approximate or any(T.approximate for T in operands):
        result.recipe = Recipe.within_limits(step, [recipe_of(T) for T in operands])
        result.approximate = True
    return result


def recipe_of(T: Form, *, recompute: bool = True) -> Recipe | Form:
    """Return the recipe that rebuilds ``T``.

    With ``recompute``, it includes the recipes of the stored values in ``T``. Without, it takes
    those values as given.
    """

    def recipe_of_node(S: Form, inputs: list[Recipe | Form]) -> Recipe | Form:
        match S:
            case Sum():
                return Recipe(partial(_combine_step, S.coefficients), inputs)
            case Product():
                return Recipe(compose, inputs)
            case Adjoint():
                return Recipe(adjoint, inputs)
            case Compound():
                return Recipe(S.builder(), inputs)
        return S.recipe if recompute and S.recipe is not None else S

    return fold(T, parts_of, recipe_of_node)
