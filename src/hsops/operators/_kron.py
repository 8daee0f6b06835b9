"""`kron`, which makes the tensor product of some operators."""

from __future__ import annotations

from typing import overload

from hsops.algebra._rules import tensor_product
from hsops.operators._operator import HSOperator, Operator, form_of, wrap


@overload
def kron(*operators: HSOperator) -> HSOperator: ...
@overload
def kron(*operators: Operator) -> Operator: ...
def kron(*operators: Operator) -> Operator:
    """Return the tensor product of some operators, as for a separable kernel on a rectangle.

    Parameters
    ----------
    *operators : Operator
        One or more factors. Each acts on its own variable, in this order.

    Returns
    -------
    Operator
        An operator from the tensor product of the domains to that of the codomains. It is an
        `HSOperator` if every factor is Hilbert-Schmidt. The product of `L2` spaces is `L2.tensor`
        of them, and that of plain or weighted `Euclidean` spaces is a `Euclidean` space. For any
        others, take the spaces from the result.

    Raises
    ------
    TypeError
        If there is no factor, or one is not an operator.
    ValueError
        If a space of functions or sequences would have more than 1e8 nodes.

    See Also
    --------
    L2.tensor, KernelOperator

    Notes
    -----
    The kernel is the product of the factors' kernels::

        k(y, x) = a(y[0], x[0]) b(y[1], x[1]) ...

    The matrix is ``np.kron`` of their matrices, so the last variable varies fastest in the values.
    That matrix is never formed. Products, adjoints, norms, traces, `Operator.eig`, `Operator.svd`,
    `Operator.solve` and `Operator.lstsq` work through the factors. So do `Operator.eig`,
    `Operator.solve` and `Operator.det` for the identity plus a tensor product. A sum of tensor
    products is applied term by term.

    With a factor that is not compact, as in ``kron(K, Identity(X))`` on `L2`, the product is not
    compact either. It then has no kernel, norm, trace or determinant.

    Examples
    --------
    The covariance of the Brownian sheet has the eigenvalues ``16 / (pi**2 i j)**2``, for odd
    ``i`` and ``j``:

    >>> K = hs.KernelOperator(np.minimum, hs.L2(0, 1), singular="diagonal")
    >>> sheet = hs.kron(K, K)
    >>> (16 / np.pi**4 / sheet.eig(4).values).round(10)
    array([ 1.,  9.,  9., 25.])
    >>> sheet.kernel([0.5, 0.5], [0.25, 1])
    0.125
    """
    if not operators:
        raise TypeError("kron needs at least one operator.")
    for k, factor in enumerate(operators):
        if not isinstance(factor, Operator):
            is_list = (
                isinstance(factor, list | tuple) and factor and isinstance(factor[0], Operator)
            )
            hint = "Write kron(*factors)." if is_list else "Wrap a matrix in MatrixOperator."
            raise TypeError(
                f"Factor {k} is a {type(factor).__name__}, but must be an Operator. {hint}"
            )
    if len(operators) == 1:
        return operators[0]
    return wrap(tensor_product(*map(form_of, operators)))
