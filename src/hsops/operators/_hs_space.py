"""`HSSpace`, the Hilbert space of Hilbert-Schmidt operators."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops._checks import as_number
from hsops.algebra._entries import new_coords
from hsops.algebra._matrix_free import is_matrix_free
from hsops.algebra._stored import Dense, Factors, MatrixLike, read_matrix
from hsops.errors import SpaceMismatchError
from hsops.operators._kinds import KernelOperator, RankOne
from hsops.operators._operator import HSOperator, Operator, form_of, hs_form, wrap_hs
from hsops.spaces._metric import PlainMetric
from hsops.spaces._space import HilbertSpace, MetricSpace, require_same, require_space
from hsops.spaces._vector import Scalar, Vector, VectorLike

#: An operator, a matrix, a kernel function, or a constant kernel.
OperatorLike: TypeAlias = "Operator | MatrixLike | VectorLike"


class HSSpace(MetricSpace[HSOperator]):
    """The Hilbert space of the Hilbert-Schmidt operators from ``domain`` to ``codomain``.

    Its elements are instances of `HSOperator`, and not Vectors.

    Parameters
    ----------
    domain : HilbertSpace
        The space that the operators act on.
    codomain : HilbertSpace
        The space of their results.

    Attributes
    ----------
    dim : int
        The product of the dimensions of the two spaces.

    See Also
    --------
    HSOperator, Operator.inner

    Notes
    -----
    The inner product of ``T`` and ``S`` is the trace of ``T.H @ S``. The coordinates of an operator
    are the entries of its matrix in orthonormal coordinates, row after row.

    Examples
    --------
    >>> H = hs.HSSpace(hs.Euclidean(2), hs.Euclidean(1, weights=[4]))
    >>> H.to_coords([[1, 2]])
    array([2., 4.])
    """

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        require_space(domain, "domain")
        require_space(codomain, "codomain")
        self.domain = domain
        self.codomain = codomain
        self.dim = domain.dim * codomain.dim
        self._metric = PlainMetric(self.dim)

    def element(self, x: OperatorLike, vectorized: bool | None = None) -> HSOperator:
        """Return the operator given by a matrix, a kernel function or a constant kernel.

        Parameters
        ----------
        x : Operator, array_like, sparse matrix, linear operator, callable or number
            A matrix of any kind that `MatrixOperator` accepts, a kernel ``k(y, x)``, or the value
            of a constant kernel. An `HSOperator` of this space is returned as it is.
        vectorized : bool, optional
            Whether a kernel takes arrays of points, as in `KernelOperator`.

        Returns
        -------
        HSOperator
            The operator from ``domain`` to ``codomain``.

        Raises
        ------
        SpaceMismatchError
            If ``x`` is a Vector, or an operator between other spaces.
        TypeError
            If ``x`` is an operator that is not Hilbert-Schmidt.
        ValueError
            If a matrix has the wrong shape.

        See Also
        --------
        MatrixOperator, KernelOperator

        Examples
        --------
        >>> X = hs.L2(0, 1, n=4)
        >>> hs.HSSpace(X, X).element(np.add).kernel(0.25, 0.5)
        0.75
        """
        return self._read_operator(x, "x", vectorized)

    def inner(self, x: OperatorLike, y: OperatorLike) -> Scalar:
        """Return the Hilbert-Schmidt inner product of two operators.

        Parameters
        ----------
        x, y : Operator, array_like, sparse matrix, linear operator, callable or number
            The operators, in any form that `element` accepts.

        Returns
        -------
        float or complex
            The trace of ``x.H @ y``, which is conjugate-linear in ``x``.

        See Also
        --------
        norm, Operator.inner

        Examples
        --------
        >>> X = hs.L2(0, 1, n=4)
        >>> round(hs.HSSpace(X, X).inner(np.multiply, 1), 12)
        0.25
        """
        return self._read_operator(x, "x").inner(self._read_operator(y, "y"))

    def norm(self, x: OperatorLike) -> float:
        """Return the Hilbert-Schmidt norm of an operator.

        Parameters
        ----------
        x : Operator, array_like, sparse matrix, linear operator, callable or number
            The operator, in any form that `element` accepts.

        Returns
        -------
        float
            The square root of ``inner(x, x)``.

        See Also
        --------
        inner, Operator.norm

        Examples
        --------
        >>> hs.HSSpace(hs.Euclidean(2), hs.Euclidean(1)).norm([[3, 4]])
        5.0
        """
        return self._read_operator(x, "x").norm()

    def zero(self) -> HSOperator:
        """Return the zero operator.

        Returns
        -------
        LowRank
            An operator of rank 0, so that adding low-rank terms to it keeps it low-rank.

        See Also
        --------
        element

        Examples
        --------
        >>> hs.HSSpace(hs.Euclidean(2), hs.Euclidean(3)).zero().rank
        0
        """
        return wrap_hs(Factors.zero(self.domain, self.codomain))

    def _read_operator(
        self, x: OperatorLike, name: str, vectorized: bool | None = None
    ) -> HSOperator:
        X, Y = self.domain, self.codomain
        if isinstance(x, Operator):
            require_same(HSSpace(x.domain, x.codomain), self, name)
            return as_operator(x, name)
        if isinstance(x, Vector):
            raise SpaceMismatchError(f"{name} is in {x.space!r}, but must be in {self!r}.")
        if callable(x) and not is_matrix_free(x):
            return KernelOperator(x, X, Y, vectorized=vectorized)
        if np.isscalar(x):
            return RankOne(Y.element(as_number(x, name)), X.element(1))
        return wrap_hs(read_matrix(x, name, X, Y))

    def _matrix_coords(self, M: Array) -> Array:
        """Convert a matrix on values, or a stack of them, to one on orthonormal coordinates."""
        kernel = self.domain.whitened(self.domain.riesz_inverse(M))
        return self.codomain.whitened(kernel.swapaxes(-2, -1)).swapaxes(-2, -1)

    # A `ProductSpace` needs flat values. Those of an operator are its coordinates, which is why the
    # metric of this space is the plain one.

    def values_of(self, x: OperatorLike, name: str = "x") -> Array:
        """Validate an operator, and return its values, which in this space are its coordinates.

        Parameters
        ----------
        x : Operator, array_like, sparse matrix, linear operator, callable or number
            The operator, in any form that `element` accepts.
        name : str, optional
            What to call ``x`` in an error message.

        Returns
        -------
        ndarray
            The ``dim`` entries of its matrix in orthonormal coordinates, row after row.

        See Also
        --------
        element, Operator.to_matrix

        Examples
        --------
        >>> hs.HSSpace(hs.Euclidean(2), hs.Euclidean(2)).values_of([[1, 2], [3, 4]])
        array([1., 2., 3., 4.])
        """
        return new_coords(form_of(self._read_operator(x, name))).ravel()

    def _from_values(self, values: Array) -> HSOperator:
        X, Y = self.domain, self.codomain
        kernel = Y.unwhitened(X.unwhitened(values.reshape(Y.dim, X.dim)).T).T.copy()
        return wrap_hs(Dense.from_kernel(kernel, X, Y))

    def _key(self) -> object:
        return self.domain, self.codomain

    def __repr__(self) -> str:
        return f"HSSpace({self.domain!r}, {self.codomain!r})"


def as_operator(T: object, name: str) -> HSOperator:
    """Return an operator as an `HSOperator`, and any kind of matrix as one between plain spaces."""
    if isinstance(T, HSOperator):
        return T
    if isinstance(T, Operator):
        return wrap_hs(hs_form(T, "kernel to project or to draw"))
    return wrap_hs(read_matrix(T, name))
