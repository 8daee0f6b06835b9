"""`block`, which makes one operator from a matrix of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

from hsops.algebra._block import from_grid
from hsops.algebra._stored import Factors
from hsops.operators._operator import HSOperator, Operator, form_of, wrap
from hsops.spaces._labels import with_labels_of
from hsops.spaces._space import HilbertSpace, require_same


@overload
def block(blocks: Sequence[Sequence[HSOperator | None]]) -> HSOperator: ...
@overload
def block(blocks: Sequence[Sequence[Operator | None]]) -> Operator: ...
def block(blocks: Sequence[Sequence[Operator | None]]) -> Operator:
    """Return the operator that has these blocks, as for a system of equations.

    Parameters
    ----------
    blocks : list of lists of Operator or None
        The rows of blocks, where None is zero. The operators in a row must have the same codomain,
        and those in a column the same domain. A block may be a block operator itself.

    Returns
    -------
    Operator
        An operator from the `ProductSpace` of the domains to that of the codomains. With only one
        column, or one row, it has that space itself on that side. It is an `HSOperator` if every
        block is Hilbert-Schmidt.

    Raises
    ------
    SpaceMismatchError
        If two blocks in a row have different codomains, or two in a column different domains.
    ValueError
        If the rows differ in length, or a row or a column holds only None, and so has no space.
    TypeError
        If ``blocks`` is not a list of lists, or a block is neither an operator nor None.

    Warns
    -----
    UserWarning
        If two blocks in a row or a column have the same labels in different orders.

    See Also
    --------
    ProductSpace, Operator.solve, Operator.lstsq

    Notes
    -----
    The operator takes ``(x[0], x[1], ...)`` to the tuple ``y`` with
    ``y[i] = sum(blocks[i][j] @ x[j] for j in ...)``. The blocks keep their structure and their
    kernel functions, so `Operator.error`, `Operator.refine` and ``tol`` work as for one operator.

    Examples
    --------
    The system ``u = V v``, ``v = 1 - V u``, where ``V`` integrates from 0, gives sine and cosine:

    >>> X = hs.L2(0, 1, n=16)
    >>> I, V = hs.Identity(X), hs.KernelOperator(lambda y, x: x < y, X, singular="diagonal")
    >>> u, v = hs.block([[I, -V], [V, I]]).solve((0, 1))
    >>> round(u(np.pi / 6), 10), round(v(0), 10)
    (0.5, 1.0)
    """
    _require_matrix_of_operators(blocks)
    codomains = [_shared_space(blocks, row=i) for i in range(len(blocks))]
    domains = [_shared_space(blocks, column=j) for j in range(len(blocks[0]))]
    grid = [
        [Factors.zero(X, Y) if T is None else form_of(T) for T, X in zip(row, domains, strict=True)]
        for row, Y in zip(blocks, codomains, strict=True)
    ]
    return wrap(from_grid(grid))


def _require_matrix_of_operators(blocks: object) -> None:
    if not (isinstance(blocks, Sequence) and all(isinstance(row, Sequence) for row in blocks)):
        raise TypeError(
            "blocks must be a list of rows, each of them a list: [[A, B]] for a row of two "
            "blocks, and [[A], [B]] for a column."
        )
    if not (blocks and blocks[0]):
        raise ValueError("blocks is empty, but must hold at least one operator.")
    for i, row in enumerate(blocks):
        if len(row) != len(blocks[0]):
            raise ValueError(
                f"Row {i} of blocks has length {len(row)}, but row 0 has length {len(blocks[0])}. "
                "Write None for a block that is zero."
            )
        for j, T in enumerate(row):
            if not (T is None or isinstance(T, Operator)):
                raise TypeError(
                    f"blocks[{i}][{j}] is a {type(T).__name__}, but must be an Operator or None. "
                    "Wrap a matrix in MatrixOperator, write None for 0, and write another number "
                    "c as c * Identity(X)."
                )


def _shared_space(
    blocks: Sequence[Sequence[Operator | None]], row: int | None = None, column: int | None = None
) -> HilbertSpace:
    """Return the codomain of the blocks in a row, or the domain of those in a column."""
    line, side = (f"Column {column}", "domain") if row is None else (f"Row {row}", "codomain")
    spaces: dict[str, HilbertSpace] = {
        f"blocks[{i}][{j}]": T.domain if row is None else T.codomain
        for i, operators in enumerate(blocks)
        for j, T in enumerate(operators)
        if T is not None and (i == row or j == column)
    }
    if not spaces:
        raise ValueError(
            f"{line} of blocks holds only None, so its {side} is unknown. Leave it out, or put a "
            "zero operator in it, such as 0 * A."
        )
    first_name, first_space = next(iter(spaces)), with_labels_of(*spaces.values())
    hint = f"{line} of blocks must have one {side}, and that is the {side} of {first_name}."
    for name, space in spaces.items():
        role = "argument" if row is None else "result"
        require_same(space, first_space, f"The {role} of {name}", hint)
    return first_space
