"""The built-in operators, which a user makes from matrices, vectors and functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array
from hsops._checks import as_number, require_choice
from hsops.algebra._stored import Diagonal, Factors, Matrix, MatrixLike, read_matrix
from hsops.kernels._decay import warn_unless_kernel_decays
from hsops.kernels._sampled import (
    Constant,
    Sampled,
    WeaklySingular,
    discretise,
    discretise_weakly_singular,
)
from hsops.operators._inputs import require_space_of_vectors
from hsops.operators._operator import PUBLIC_CLASSES, FormOperator, HSOperator
from hsops.spaces._kinds import space_of, space_of_list
from hsops.spaces._sampling import Function, called_as
from hsops.spaces._space import HilbertSpace, values_in
from hsops.spaces._vector import Vector


class MatrixOperator(FormOperator, HSOperator):
    """The operator that takes the values ``x`` to ``M @ x``.

    Parameters
    ----------
    M : array_like, sparse matrix, or PyLops or SciPy linear operator
        The matrix, real or complex. A dense ``M`` is copied. The others may share memory with the
        operator, so do not change them afterwards. A linear operator is complex if its dtype is.
    domain, codomain : HilbertSpace, optional
        The spaces, whose dimensions must match the shape of ``M``. By default they are plain
        `Euclidean` spaces.

    Raises
    ------
    ValueError
        If ``M`` is not a matrix, does not match the spaces, or has a NaN or infinite entry.
    TypeError
        If ``M`` does not hold numbers, or is not linear over the complex numbers, as a PyLops FFT
        of real input is not.

    See Also
    --------
    KernelOperator : An operator given by its kernel, without the weights of the domain.
    Operator.to_matrix : The inverse conversion.

    Notes
    -----
    The spaces do not affect ``T @ x``. They determine the adjoint, the norms and the singular
    values. If ``M`` is a pandas or xarray object, `Euclidean` spaces keep its labels, and labelled
    vectors are matched to them by name.

    Examples
    --------
    >>> T = hs.MatrixOperator([[1, 2], [3, 8]], domain=hs.Euclidean(2, weights=[1, 2]))
    >>> T.H.to_matrix()
    array([[1., 3.],
           [1., 4.]])
    """

    def __init__(
        self,
        M: MatrixLike,
        domain: HilbertSpace | None = None,
        codomain: HilbertSpace | None = None,
    ) -> None:
        for name, space in ("domain", domain), ("codomain", codomain):
            if space is not None:
                require_space_of_vectors(space, name)
        self._set_form(read_matrix(M, "M", domain, codomain))


class KernelOperator(FormOperator, HSOperator):
    """The integral operator ``(K u)(y) = integral of k(y, x) u(x) dx``.

    Parameters
    ----------
    k : callable or number
        The kernel, with the output variable first, or a constant. It may be real or complex, and
        may be written for arrays or for single points. On `Euclidean` space and on `Sequences`, the
        points are the indices.
    domain : HilbertSpace
        The space of functions of ``x``. Its measure is the ``dx`` of the integral.
    codomain : HilbertSpace, optional
        The space of functions of ``y``. By default it is the domain.
    singular : {None, "diagonal"}, optional
        Pass ``"diagonal"`` if ``k`` has a kink, a jump, a logarithm or a power above -1/2 at
        ``x = y``. The integrals are then split there. Both spaces must be on intervals, or one of
        them at sample points, from `L2.from_rule`.
    vectorized : bool, optional
        If true, ``k`` takes arrays of points that broadcast, and works entry by entry. If false,
        it is called on one pair of points at a time. By default this is detected.

    Raises
    ------
    ValueError
        If ``k`` is NaN or infinite at a pair of nodes, or too singular to be square-integrable.
        With ``singular="diagonal"``, also if the spaces are not as described there.

    Warns
    -----
    ConvergenceWarning
        If the integrals across a singular diagonal are inaccurate, or if ``k`` is not
        square-integrable at infinity.

    See Also
    --------
    WeaklySingularOperator : For a kernel that is not square-integrable, such as Abel's.
    Operator.error, Operator.refine, Operator.kernel, MatrixOperator

    Notes
    -----
    The kernel is sampled at the nodes, which is the Nyström method. With ``singular="diagonal"``,
    the matrix comes from the Galerkin method instead, or at sample points from product integration.

    The operator keeps ``k``, and calls it again to evaluate the kernel or to refine the spaces. So
    ``k`` must keep giving the same values. A later call raises `ValueError` if it detects a change.

    Examples
    --------
    >>> K = hs.KernelOperator(np.minimum, domain=hs.L2(0, 1), singular="diagonal")
    >>> round(K.opnorm() * np.pi**2, 10)
    4.0
    """

    def __init__(
        self,
        k: Function | complex,
        domain: HilbertSpace,
        codomain: HilbertSpace | None = None,
        *,
        singular: Literal["diagonal"] | None = None,
        vectorized: bool | None = None,
    ) -> None:
        spaces = _read_spaces(domain, codomain)
        require_choice(singular, "singular", [None, "diagonal"])
        T = discretise(_read_kernel(k, vectorized), *spaces, split=singular is not None)
        warn_unless_kernel_decays(T.function, *spaces)
        self._set_form(T)


class WeaklySingularOperator(FormOperator):
    """The integral operator of a kernel that grows like ``|x - y|^-a``, for some ``a < 1``.

    It is compact, but does not count as Hilbert-Schmidt, since for ``a >= 1/2`` its kernel is not
    square-integrable. So it has a `kernel`, eigenvalues and singular values, but no `norm`,
    `trace` or determinant, and it cannot be projected or compressed.

    Parameters
    ----------
    k : callable or number
        The whole kernel ``k(y, x)``, with its singular factor, as for `KernelOperator`. It may
        mix powers and logarithms, and may differ on the two sides of the diagonal. The integrals
        never evaluate it on the diagonal itself.
    domain : HilbertSpace
        The space of functions of ``x``, on an interval. Its measure is the ``dx`` of the integral.
    codomain : HilbertSpace, optional
        The space of functions of ``y``. By default it is the domain. One of the two spaces may
        hold values at sample points, from `L2.from_rule`.
    vectorized : bool, optional
        If true, ``k`` takes arrays of points that broadcast, and works entry by entry. If false,
        it is called on one pair of points at a time. By default this is detected.

    Raises
    ------
    ValueError
        If ``k`` grows like ``1 / |x - y|`` or faster, as Cauchy's kernel does, if it is NaN or
        infinite off the diagonal, or if the spaces are not as described.

    Warns
    -----
    ConvergenceWarning
        If the integrals across the diagonal are inaccurate, as they may be for a power near -1.
        Also if ``k`` is not square-integrable at infinity.

    See Also
    --------
    KernelOperator : For a logarithm or a power above -1/2, which is Hilbert-Schmidt.
    Operator.solve, Operator.lstsq, Operator.eig

    Notes
    -----
    The operator is ``(K u)(y) = integral of k(y, x) u(x) dx``. Its matrix comes from the Galerkin
    method, or at sample points from product integration. The power is measured, and need not be
    given. Solutions are usually singular at the ends of the interval, like ``y^(1 - a)``. So pass
    ``tol`` to `solve`, `lstsq` or `eig`, which grades the mesh towards them. It bounds the error
    in the L2 norm. For ``a`` near 1, the value at an end itself may still have no correct digit.

    Kernels with the powers ``a`` and ``b`` have a product with the power ``a + b - 1``. It is an
    `HSOperator` if that is below 1/2, and so is any product with an `HSOperator`.

    Examples
    --------
    Abel's equation of the second kind has the solution ``exp(pi y) erfc(sqrt(pi y))``:

    >>> X = hs.L2(0, 1, n=32)
    >>> A = hs.WeaklySingularOperator(lambda y, x: (x < y) / abs(y - x) ** 0.5, X)
    >>> u = (hs.Identity(X) + A).solve(1, tol=1e-5)
    >>> round(u(1), 8)
    0.28205918
    """

    def __init__(
        self,
        k: Function | complex,
        domain: HilbertSpace,
        codomain: HilbertSpace | None = None,
        *,
        vectorized: bool | None = None,
    ) -> None:
        spaces = _read_spaces(domain, codomain)
        T = discretise_weakly_singular(_read_kernel(k, vectorized), *spaces)
        warn_unless_kernel_decays(T.function, *spaces)
        self._set_form(T)


def _read_spaces(
    domain: HilbertSpace, codomain: HilbertSpace | None
) -> tuple[HilbertSpace, HilbertSpace]:
    require_space_of_vectors(domain, "domain")
    if codomain is None:
        return domain, domain
    require_space_of_vectors(codomain, "codomain")
    return domain, codomain


def _read_kernel(k: Function | complex, vectorized: bool | None) -> Function:
    return called_as(k, vectorized) if callable(k) else Constant(as_number(k, "k"))


class LowRank(FormOperator, HSOperator):
    """The sum of ``RankOne(v, u)`` over the pairs of vectors in ``left`` and ``right``.

    Only the vectors are stored. The sum of two such operators is `LowRank` again, and so is the
    product of one with any operator. A long sum is recompressed to its numerical rank.

    Parameters
    ----------
    left : sequence of Vector, or array_like
        The vectors ``v``, in the codomain. A matrix holds one vector in each row. Arrays are
        vectors of plain `Euclidean` space, unless the first vector is a Vector.
    right : sequence of Vector, or array_like
        The same number of vectors ``u``, in the domain.

    Raises
    ------
    ValueError
        If ``left`` and ``right`` differ in length, or are empty.
    SpaceMismatchError
        If the Vectors on one side lie in different spaces.

    See Also
    --------
    RankOne, Operator.compress

    Notes
    -----
    The operator takes ``x`` to ``sum(<u, x> v)``, and its kernel is ``sum(v(y) conj(u(x)))``.

    Examples
    --------
    >>> T = hs.LowRank([[1, 0], [0, 2]], [[3, 0, 0], [0, 0, 2]])
    >>> T.rank, T.norm()
    (2, 5.0)
    """

    _stored_form: Factors

    def __init__(
        self, left: Sequence[ArrayLike] | Array, right: Sequence[ArrayLike] | Array
    ) -> None:
        left, right = _as_list_of_rows(left), _as_list_of_rows(right)
        if len(left) != len(right) or not len(left):
            raise ValueError(
                f"left has {len(left)} vectors and right has {len(right)}, but they must have the "
                "same number, and at least one. A matrix is read a row at a time."
            )
        Y, X = space_of_list(left, "left"), space_of_list(right, "right")
        V = np.array([values_in(Y, v, f"left[{k}]") for k, v in enumerate(left)])
        U = np.array([values_in(X, u, f"right[{k}]") for k, u in enumerate(right)])
        self._set_form(Factors(V, U, X, Y).as_compressed())

    @property
    def rank(self) -> int:
        """The number of stored terms, which is an upper bound on the true rank."""
        return self._stored_form.rank


def _as_list_of_rows(vectors: Sequence[ArrayLike] | Array) -> Sequence[ArrayLike] | Array:
    """Return the rows of a DataFrame, since indexing it gives columns. Pass other input on."""
    rows = getattr(vectors, "iloc", None)
    return vectors if rows is None else [rows[k] for k in range(len(vectors))]


class RankOne(LowRank):
    """The rank-one operator ``v (x) u``, which takes ``x`` to ``<u, x> v``.

    Parameters
    ----------
    v : Vector or array_like
        A vector of the codomain. An array is a vector of plain `Euclidean` space.
    u : Vector or array_like
        A vector of the domain.

    Raises
    ------
    TypeError
        If either is a function, which has no space. Pass ``X.element(function)`` instead.

    See Also
    --------
    LowRank

    Notes
    -----
    Its kernel is ``v(y) conj(u(x))``. Its Hilbert-Schmidt norm and its operator norm are both
    ``v.norm() * u.norm()``.

    Examples
    --------
    >>> hs.RankOne([1, 2], [3, 4]) @ np.array([1, 1])
    array([ 7., 14.])
    """

    def __init__(self, v: ArrayLike, u: ArrayLike) -> None:
        Y, X = space_of(v, "v"), space_of(u, "u")
        V = np.array([values_in(Y, v, "v")])
        U = np.array([values_in(X, u, "u")])
        self._set_form(Factors(V, U, X, Y))

    def __repr__(self) -> str:
        return f"<RankOne: {self.domain!r} -> {self.codomain!r}>"


class Identity(FormOperator):
    """The identity operator of a space.

    On `L2` and `Sequences` it is not Hilbert-Schmidt, so it has no `norm`, `trace` or `kernel`.

    Parameters
    ----------
    space : HilbertSpace
        Its domain and codomain.

    See Also
    --------
    Multiplication, Operator.solve

    Examples
    --------
    The equation of the second kind ``u - K u = f``, for the kernel ``y x`` and ``f(y) = y``:

    >>> X = hs.L2(0, 1, n=8)
    >>> u = (hs.Identity(X) - hs.KernelOperator(np.multiply, X)).solve(lambda y: y)
    >>> round(u(1), 12)
    1.5
    """

    def __init__(self, space: HilbertSpace) -> None:
        require_space_of_vectors(space, "space")
        self._set_form(Diagonal(1.0, space))


class Multiplication(FormOperator):
    """The operator ``u -> g u``, which multiplies the values at the nodes.

    On `L2` and `Sequences` it is not Hilbert-Schmidt, but its product with an `HSOperator` is.

    Parameters
    ----------
    g : Vector or array_like
        The multiplier, real or complex. Its space is the domain and the codomain. An array is a
        vector of plain `Euclidean` space, and gives a diagonal matrix.

    Raises
    ------
    TypeError
        If ``g`` is a function, which has no space. Pass ``X.element(g)`` instead.
    ValueError
        If the Gram matrix of the space is not diagonal.

    See Also
    --------
    Identity

    Examples
    --------
    >>> X = hs.L2(0, 1, n=8)
    >>> u = hs.Multiplication(X.element(np.square)) @ (lambda x: x)
    >>> round(u(0.5), 12)
    0.125
    """

    def __init__(self, g: Vector | ArrayLike) -> None:
        X = space_of(g, "g")
        if X.gram_diagonal is None:
            raise ValueError(
                f"g is in {X!r}, whose Gram matrix is not diagonal, so its values need not be "
                "those of a function. Give the matrix of the operator to MatrixOperator."
            )
        values = X.values_of(g, "g")
        is_constant = np.all(values == values[0])  # It is then an exact multiple of the identity.
        self._set_form(Diagonal(values[0] if is_constant else values.copy(), X))


PUBLIC_CLASSES.update(
    {
        Matrix: MatrixOperator,
        Sampled: KernelOperator,
        WeaklySingular: WeaklySingularOperator,
        Factors: LowRank,
    }
)
