"""The projection onto the solutions of any linear equation ``Op x = b``.

It is ``x - Op†(Op x - b)``. If the equation has no solution, the same formula projects onto its
least-squares solutions.

A point ``x`` may come in three representations, and `AffineSet` has a private method for each:

- An *element* is an object that knows its space: a `Vector` or an `HSOperator`.
- Its *values* are a bare array of its entries, or of a function's samples at the nodes.
- Its *coordinates* express it in an orthonormal basis. A space's ``whitened`` converts values to
  coordinates, and ``unwhitened`` converts back. For the dot product, the two are the same.

The projection is computed in coordinates, where the nearest point is the Euclidean one.

Source: Proposition 1.1 of H. H. Bauschke, S. Singh and X. Wang, "Projecting onto rectangular
matrices with prescribed row and column sums", 2021.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypeGuard, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, as_double, in_precision_of
from hsops._checks import as_values
from hsops.algebra._form import Form
from hsops.algebra._matrix_free import MatrixFree, is_matrix_free
from hsops.algebra._stored import MatrixLike, read_matrix
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._open import open_table
from hsops.equations._tikhonov import LeastSquares
from hsops.operators._hs_space import HSSpace
from hsops.operators._operator import HSOperator, Operator, form_of
from hsops.spaces._metric import along_last_axis
from hsops.spaces._space import HilbertSpace, is_plain
from hsops.spaces._vector import Vector, VectorLike

if TYPE_CHECKING:
    import pylops

Container = TypeVar("Container", Vector, Array)


class AffineSet:
    """The solutions of ``Op x = b``, or its least-squares solutions if it has none.

    Parameters
    ----------
    Op : matrix, sparse matrix, PyLops or SciPy operator, or Operator
        The linear map. A `MarginOperator` is inverted in closed form, a dense or low-rank operator
        by its SVD, and any other by LSMR.
    b : array, or an element of the operator's codomain
        The right-hand side.

    Raises
    ------
    ValueError
        If ``b`` does not fit the shape of ``Op``.

    See Also
    --------
    MarginSet : The special case of given row and column sums.
    dykstra : The projection onto the intersection of two sets.

    Examples
    --------
    >>> hs.AffineSet([[1, 1]], [2]).project([3, 1]).round(12)
    array([2., 0.])
    """

    def __init__(self, Op: Operator | MatrixLike, b: VectorLike | HSOperator) -> None:
        #: The domain of ``Op``. A matrix has none, and neither have most PyLops operators.
        self._space: HilbertSpace[object] | None = getattr(Op, "domain", None)
        #: ``Op`` behind the interface that all operators share inside this library. The form of a
        #: PyLops operator has unweighted spaces, since that operator acts on coordinates already.
        self._form = form_of(Op) if isinstance(Op, Operator) else read_matrix(Op, "Op")
        #: The coordinates of ``b``.
        self._b = right_hand_side(Op if is_matrix_free(Op) else self._form, b)
        self._op_and_pinv = (Op, Op.pinv()) if is_closed_form(Op) else None
        self._least_squares = LeastSquares(self._form)

    @overload
    def project(self, x: HSOperator) -> HSOperator: ...
    @overload
    def project(self, x: Container) -> Container: ...
    @overload
    def project(self, x: ArrayLike) -> Array: ...
    def project(self, x: object) -> object:
        """Return the member of the set that is nearest to ``x``.

        Parameters
        ----------
        x : array, Vector or HSOperator
            An element of the operator's domain, or an array whose trailing axes hold as many
            entries as the operator has columns. Any axes before those are a stack of problems.

        Returns
        -------
        array, Vector or HSOperator
            The projection, of the same kind and shape as ``x``.

        Raises
        ------
        ValueError
            If ``x`` does not fit the shape of the operator, or an entry is NaN or infinite.

        See Also
        --------
        MarginSet.project : The projection onto given row and column sums.

        Notes
        -----
        The projection is ``x - Op†(Op x - b)``, where ``Op†`` is the Moore-Penrose inverse.

        Examples
        --------
        >>> line = hs.AffineSet([[1, 1]], [2])
        >>> line.project([[3, 1], [0, 0]]).round(12)
        array([[2., 0.],
               [1., 1.]])
        """
        if isinstance(x, Vector | HSOperator):
            return self._project_element(x)
        table = open_table(x, "x", least_axes=1)
        array = table.data if isinstance(table, ArrayTable) else table.in_numpy("AffineSet")
        table.require_finite()
        result = self._project_values(as_double(array, copy=True)).reshape(array.shape)
        return table.rebuild(in_precision_of(array.dtype, result))

    def _project_element(self, x: Vector | HSOperator) -> object:
        """Project an element, and return an element of the same space."""
        space = self._space
        if isinstance(x, HSOperator) and isinstance(space, HSSpace) and self._op_and_pinv:
            Op, pinv = self._op_and_pinv
            # A MarginOperator can be called on x itself, whereas other PyLops operators take only
            # coordinates. The call gives a correction of low rank, so x is never made dense.
            if callable(Op):
                return x - pinv(Op(x) - Op.codomain.from_coords(self._b))
        if space is None:
            space = x.space if isinstance(x, Vector) else HSSpace(x.domain, x.codomain)
        coords = self._as_rows(space.to_coords(cast(VectorLike, x)))
        projection = space.from_coords(self._project_coords(coords))
        return space.element(cast(VectorLike, projection))

    def _project_values(self, x: Array) -> Array:
        """Project an array of values, or a stack of them. The caller restores the shape."""
        space = self._space
        if isinstance(space, HSSpace) and x.shape[-1] != space.dim:  # x holds matrices.
            shape = space.codomain.dim, space.domain.dim
            if x.shape[-2:] != shape:
                raise ValueError(f"x has shape {x.shape}, but the set holds matrices of {shape}.")
            if not is_plain(space.domain, space.codomain):
                operators = map(space.element, x.reshape(-1, *shape))
                return np.array([self.project(T).to_matrix() for T in operators])
        X = self._form.domain
        return X.unwhitened(self._project_coords(X.whitened(self._as_rows(x))))

    def _project_coords(self, x: Array) -> Array:
        """Return ``x - Op†(Op x - b)``, for coordinates along the last axis."""
        if self._op_and_pinv is None:
            residual = self._form.on_coords(x) - self._b
            return x - self._least_squares.solve(residual)
        Op, pinv = self._op_and_pinv
        residual = along_last_axis(Op.matmat, x) - self._b
        return x - along_last_axis(pinv.matmat, residual)

    def _as_rows(self, array: Array) -> Array:
        """Reshape an array so that each problem lies along the last axis."""
        size = self._form.shape[1]
        trailing_sizes = (math.prod(array.shape[-k:]) for k in range(1, array.ndim + 1))
        if size not in trailing_sizes:
            raise ValueError(
                f"x has shape {array.shape}, but an operator of shape {self._form.shape} takes "
                f"{size} entries."
            )
        return array if array.ndim == 1 else array.reshape(-1, size)

    def __repr__(self) -> str:
        equations, unknowns = self._form.shape
        return f"<AffineSet of {equations} equations in {unknowns} unknowns>"


def is_closed_form(Op: object) -> TypeGuard[pylops.LinearOperator]:
    """Tell whether a PyLops operator knows its own pseudoinverse, as a `MarginOperator` does."""
    return hasattr(Op, "pinv") and hasattr(Op, "matmat")


def right_hand_side(Op: Form | MatrixFree, b: object) -> Array:
    """Return the coordinates of ``b``. For a PyLops operator, a bare array holds those already."""
    if isinstance(Op, Form):
        return Op.codomain.whitened(Op.codomain.values_of(cast(VectorLike, b), "b")).copy()
    if hasattr(Op, "codomain") and _is_element(b):
        return np.asarray(Op.codomain.to_coords(b))
    flat = as_values(b, "b")
    length = Op.shape[0]
    if flat.shape not in ((length,), (length, 1), getattr(Op, "dimsd", None)):
        raise ValueError(
            f"b has shape {flat.shape}, but an operator of shape {Op.shape} needs {length}."
        )
    return flat.flatten()


def _is_element(b: object) -> bool:
    """Tell an element of a space, such as ``(rows, cols)``, from a list of its coordinates."""
    if isinstance(b, tuple) and len(b) == 2:
        return True
    if isinstance(b, tuple | list):
        return not all(map(np.isscalar, b))
    return isinstance(b, Vector | HSOperator)
