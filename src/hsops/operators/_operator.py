"""`Operator` and `HSOperator`, the public interface of every operator.

Each method validates its arguments, and passes the operator's `Form` to a function in ``algebra``,
``kernels`` or ``equations``. The functions at the end of the module convert between operators and
forms.
"""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array
from hsops._checks import as_count, as_number, as_scalar
from hsops.algebra import _entries, _norms, _rules
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form, NodalStep
from hsops.algebra._kronecker import has_noncompact_factor
from hsops.algebra._scalars import number
from hsops.algebra._stored import Diagonal, Matrix
from hsops.equations import _kronecker_equations  # noqa: F401 (It registers methods.)
from hsops.equations._determinant import Determinant, determinant
from hsops.equations._eigenvalues import Eigenpairs, eig
from hsops.equations._inverse import FactorisationCache
from hsops.equations._least_squares import lstsq
from hsops.equations._singular_values import SVD, compress, opnorm, pseudoinverse, svd
from hsops.equations._solve import image, inv, is_volterra, solve
from hsops.errors import _warn
from hsops.kernels import _evaluation, _refinement, _trace_and_norm
from hsops.kernels._error_estimates import estimate_error
from hsops.kernels._sampled import Sampled
from hsops.operators._inputs import (
    Custom,
    is_element,
    is_tuple_for_blocks,
    laid_out_like,
    read_columns,
    read_kernel_points,
    read_regularisation,
    read_rows,
    read_term_count,
    read_tol,
    require_space_of_vectors,
    right_hand_sides,
)
from hsops.spaces._space import HilbertSpace, require_same, rule_of, transfer, values_in
from hsops.spaces._vector import Scalar, Vector, VectorLike

if TYPE_CHECKING:
    import pylops

    from hsops.operators._kinds import LowRank


_CACHES = {"_cached_adjoint", "_factorisations"}  # These attributes are not pickled or copied.
_LOG_OF_FLOAT_RANGE = 708


class Operator(ABC):
    """A bounded linear operator from ``domain`` to ``codomain``.

    Operators are immutable. ``T @ x`` applies one to a `Vector` or to an array of values.
    ``T @ S``, ``T + S``, ``T - S``, ``2 * T`` and ``T**3`` make new operators, and keep any
    sparse, matrix-free or low-rank structure.

    An operator is complex if its matrix, kernel, vectors or coefficients have a complex type. Any
    operator takes complex vectors. A result is real if the operator and all the data are real.

    To define an operator, subclass this class and implement `apply` and `apply_adjoint`. If it is
    Hilbert-Schmidt, subclass `HSOperator` instead. Only a Hilbert-Schmidt operator has a `norm` or
    a `trace`. In finite dimensions, every operator is Hilbert-Schmidt.

    Parameters
    ----------
    domain : HilbertSpace
        The space that the operator acts on.
    codomain : HilbertSpace
        The space of its results.

    Raises
    ------
    TypeError
        If either is not a space, or is an `HSSpace`.

    See Also
    --------
    HSOperator, MatrixOperator, KernelOperator, LowRank, Identity, Multiplication

    Examples
    --------
    The reflection ``u(x) -> u(-x)``, which is its own adjoint:

    >>> class Reflection(hs.Operator):
    ...     def apply(self, x):
    ...         return x[..., ::-1]
    ...
    ...     def apply_adjoint(self, y):
    ...         return y[..., ::-1]
    >>> X = hs.L2(-1, 1, n=20)
    >>> u = Reflection(X, X) @ X.element(np.exp)
    >>> round(u(-1), 10)
    2.7182818285
    """

    __array_ufunc__ = None  # So that a NumPy scalar times an operator calls __rmul__.

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        require_space_of_vectors(domain, "domain")
        require_space_of_vectors(codomain, "codomain")
        self._domain = domain
        self._codomain = codomain

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Apply the operator to arrays of values.

        A subclass implements this method. It may be written for one vector at a time, but is
        faster if it also takes a stack of them. To use an operator, write ``T @ x``.

        The algebra calls it once on a real random vector. If that gives a complex array, the
        operator is complex, and its methods get complex arrays from then on. Otherwise they get
        only real ones, since a complex vector is split into its real and imaginary parts.

        Parameters
        ----------
        x : ndarray
            The values of any number of vectors of the domain, along the last axis.

        Returns
        -------
        ndarray
            The values of their images, along the last axis.

        See Also
        --------
        apply_adjoint

        Examples
        --------
        Each row is a vector here, whereas ``@`` takes columns:

        >>> hs.MatrixOperator([[1, 2, 3]]).apply(np.array([[1, 0, 0], [1, 1, 1]]))
        array([[1.],
               [6.]])
        """

    @abstractmethod
    def apply_adjoint(self, y: Array) -> Array:
        """Apply the adjoint to arrays of values.

        A subclass implements this method. On its first use in the algebra it is tested against
        `apply`, and a `RuntimeWarning` reports a mismatch. To use the adjoint, write ``T.H @ y``.

        Parameters
        ----------
        y : ndarray
            The values of any number of vectors of the codomain, along the last axis.

        Returns
        -------
        ndarray
            The values of their images under the adjoint, along the last axis.

        See Also
        --------
        apply, H

        Notes
        -----
        The adjoint satisfies ``<T x, y> = <x, T* y>`` in the inner products of the two spaces, so
        in general it is not the transpose. If `apply` multiplies by a matrix ``M``, it is
        ``domain.riesz_inverse(codomain.riesz(y) @ M.conj())``.

        Examples
        --------
        >>> T = hs.MatrixOperator([[1, 2]], domain=hs.Euclidean(2, weights=[1, 4]))
        >>> T.apply_adjoint(np.array([1.0]))
        array([1. , 0.5])
        """

    @property
    def domain(self) -> HilbertSpace:
        """The space that the operator acts on."""
        return self._domain

    @property
    def codomain(self) -> HilbertSpace:
        """The space of its results."""
        return self._codomain

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of its matrix, which is ``(codomain.dim, domain.dim)``."""
        return self._codomain.dim, self._domain.dim

    # The algebra.

    @property
    def H(self) -> Operator:
        """The adjoint operator, from the codomain to the domain.

        It satisfies ``(T @ x).inner(y) == x.inner(T.H @ y)``, to rounding. Its kernel is the
        conjugate of that of ``T``, with the arguments exchanged. Between plain `Euclidean` spaces
        it is the conjugate transpose.

        Examples
        --------
        >>> hs.MatrixOperator([[1, 2]], domain=hs.Euclidean(2, weights=[1, 4])).H.to_matrix()
        array([[1. ],
               [0.5]])
        """
        return self._cached_adjoint

    @overload
    def __matmul__(self, other: HSOperator) -> HSOperator: ...
    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: Vector | Callable[..., object]) -> Vector: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Operator | VectorLike) -> Operator | Vector | Array:
        """Apply the operator to a vector, or compose it with another operator.

        Parameters
        ----------
        other : Operator, Vector, callable or array_like
            An operator to compose with, or an element of the domain. A function is evaluated at the
            nodes. An array holds the values of one vector, or of one vector in each column.

        Returns
        -------
        Operator, Vector or ndarray
            The composition if ``other`` is an operator, a Vector if it is a Vector or a function,
            and otherwise an array. A composition with an `HSOperator` is an `HSOperator`. An
            operator that is built with `block` takes a tuple of parts to a Vector too.

        Raises
        ------
        SpaceMismatchError
            If ``other`` is a Vector outside the domain, or an operator whose codomain is not the
            domain.
        ValueError
            If an array has the wrong length, or is not finite.

        See Also
        --------
        apply, solve

        Notes
        -----
        The discretisation error of the result is not checked; see `error` and `refine`.

        Examples
        --------
        >>> K = hs.KernelOperator(np.multiply, hs.L2(0, 1))
        >>> round((K @ (lambda x: 3 * x))(0.5), 12)
        0.5
        >>> round((K @ K).kernel(1, 0.6), 12)
        0.2
        >>> hs.MatrixOperator([[1, 2], [3, 4]]) @ [1, 1]
        array([3., 7.])
        """
        T = form_of(self)
        if isinstance(other, Operator):
            require_same(other.codomain, self.domain, "The result of the right factor")
            return self._as_operator(_rules.compose(T, form_of(other)))
        if isinstance(other, Vector | tuple) or callable(other):
            values = values_in(self.domain, other)
            if isinstance(other, tuple) and not is_tuple_for_blocks(other, T, self.domain):
                return np.array(T.apply(values))  # Like a list, such a tuple gives an array.
            return image(T, values)
        return T.apply(read_columns(other, "x", self.domain, self.shape)).T

    def __add__(self, other: Operator) -> Operator:
        """Add another operator between the same spaces.

        Parameters
        ----------
        other : Operator
            The other term. For a matrix use `MatrixOperator`, and for a number ``c`` use
            ``c * Identity(X)``.

        Returns
        -------
        Operator
            The sum. It is an `HSOperator` if both terms are, or if their multiples of the identity
            and their multiplications cancel.

        Raises
        ------
        SpaceMismatchError
            If the domains or the codomains differ.
        TypeError
            If ``other`` is not an operator.

        See Also
        --------
        Identity, LowRank

        Notes
        -----
        ``T - S`` follows the same rules, and the built-in ``sum`` adds a list of operators.

        Examples
        --------
        >>> T = hs.MatrixOperator([[1, 2], [3, 4]])
        >>> (T + T.H - 2 * hs.Identity(T.domain)).to_matrix()
        array([[0., 5.],
               [5., 6.]])
        """
        return self._as_operator(
            _rules.combine([(1, form_of(self)), (1, self._form_of_term(other))])
        )

    def __radd__(self, other: int) -> Operator:
        is_zero = isinstance(other, numbers.Number) and other == 0  # sum() starts from 0.
        return self if is_zero else self + cast(Operator, other)

    def __sub__(self, other: Operator) -> Operator:
        """Subtract another operator between the same spaces, with the rules of ``+``."""
        return self._as_operator(
            _rules.combine([(1, form_of(self)), (-1, self._form_of_term(other))])
        )

    def __rsub__(self, other: int) -> Operator:
        return (-self).__radd__(other)

    def __mul__(self, factor: complex) -> Operator:
        """Scale the operator by a number.

        Parameters
        ----------
        factor : float or complex
            A finite number, on either side of the operator.

        Returns
        -------
        Operator
            The scaled operator.

        Raises
        ------
        TypeError
            If ``factor`` is a Vector or an operator. To apply or compose, use ``@``.

        See Also
        --------
        Multiplication : Multiplication by a function.

        Examples
        --------
        >>> (3 * hs.MatrixOperator([[1, 2]]) / 2).to_matrix()
        array([[1.5, 3. ]])
        """
        if isinstance(factor, Operator | Vector):
            raise TypeError("* scales an operator by a number. Use @ to apply or compose.")
        return self._as_operator(_rules.combine([(as_number(factor, "the factor"), form_of(self))]))

    def __rmul__(self, factor: complex) -> Operator:
        return self * factor

    def __truediv__(self, divisor: complex) -> Operator:
        """Divide the operator by a number, with the rules of ``*``."""
        return self * (1 / as_number(divisor, "the divisor"))

    def __neg__(self) -> Operator:
        return self * -1

    def __pow__(self, exponent: int) -> Operator:
        """Compose the operator with itself a number of times.

        Parameters
        ----------
        exponent : int
            At most a million in magnitude. 0 gives the identity, and a negative exponent gives a
            power of the inverse.

        Returns
        -------
        Operator
            The power.

        Raises
        ------
        SpaceMismatchError
            If the domain and the codomain differ.
        TypeError
            If ``exponent`` is not an integer.
        SingularError
            If ``exponent`` is negative, and there is no inverse.

        See Also
        --------
        inv

        Examples
        --------
        >>> (hs.MatrixOperator([[1, 1], [1, 0]]) ** 10).to_matrix()
        array([[89., 55.],
               [55., 34.]])
        """
        require_same(self.codomain, self.domain, "For a power, the result")
        count = as_count(exponent, "The exponent", least=-(10**6), limit=10**6)
        base = self.inv() if count < 0 else self
        return self._as_operator(_rules.power(form_of(base), abs(count)))

    # Norms and spectra.

    def inner(self, other: Operator) -> Scalar:
        """Return the Hilbert-Schmidt inner product with another operator.

        Parameters
        ----------
        other : Operator
            A Hilbert-Schmidt operator between the same spaces.

        Returns
        -------
        float or complex
            The trace of ``self.H @ other``, for the discretised operators. It is conjugate-linear
            in this operator.

        Raises
        ------
        TypeError
            If either is not a Hilbert-Schmidt operator.
        SpaceMismatchError
            If the domains or the codomains differ.

        See Also
        --------
        norm, trace, HSSpace

        Notes
        -----
        For kernels ``k`` and ``l``, this approximates the integral of ``conj(k(y, x)) l(y, x)``.
        For matrices between plain spaces, it is the Frobenius inner product.

        Examples
        --------
        >>> hs.MatrixOperator([[1, 2], [3, 4]]).inner(hs.MatrixOperator([[1, 0], [0, 1]]))
        5.0
        """
        require_like(self, other, "other")
        T, S = hs_form(self, "inner product"), hs_form(other, "inner product")
        return _as_scalar_of(_norms.inner(T, S), T, S)

    def norm(self) -> float:
        """Return the Hilbert-Schmidt norm of the discretised operator.

        Returns
        -------
        float
            The square root of ``T.inner(T)``. Between plain spaces, it is the Frobenius norm.

        Raises
        ------
        TypeError
            If the operator is not Hilbert-Schmidt.
        ValueError
            If it is matrix-free and has more than 1e11 entries, since each would be computed.

        Warns
        -----
        ConvergenceWarning
            If sparse and low-rank terms nearly cancel, in an operator that is as large as that.

        See Also
        --------
        opnorm : The operator norm.
        kernel_norm : The limit of this norm as the spaces are refined.

        Notes
        -----
        Its square is the sum of the squared singular values.

        Examples
        --------
        >>> hs.MatrixOperator([[3, 0], [0, -4]]).norm()
        5.0
        """
        return _norms.hs_norm(hs_form(self, "Hilbert-Schmidt norm, though it has an opnorm()"))

    def opnorm(self, tol: float | None = None) -> float:
        """Return the operator norm, which is the largest singular value.

        Parameters
        ----------
        tol : float, optional
            Refine the spaces until the relative change in the norm is below this.

        Returns
        -------
        float
            The maximum of ``(T @ x).norm()`` over unit vectors ``x``.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the operator, or ``tol`` cannot be reached.

        See Also
        --------
        norm, svd

        Examples
        --------
        >>> K = hs.KernelOperator(lambda y, x: 30 * np.sinc(30 * (x - y)), hs.L2(-1, 1))
        >>> round(K.opnorm(tol=1e-10), 10)
        1.0
        """
        return opnorm(form_of(self), read_tol(tol))

    def trace(self) -> Scalar:
        """Return the trace of the discretised operator.

        Returns
        -------
        float or complex
            The trace of ``to_matrix()``, which is the sum of its eigenvalues.

        Raises
        ------
        SpaceMismatchError
            If the domain and the codomain differ.
        TypeError
            If the operator is not Hilbert-Schmidt.

        See Also
        --------
        kernel_trace : The limit of this trace as the spaces are refined.

        Examples
        --------
        >>> hs.MatrixOperator([[1, 2], [3, 4]]).trace()
        5.0
        """
        require_same(self.codomain, self.domain, "For a trace, the result")
        T = hs_form(self, "trace")
        return _as_scalar_of(_norms.trace(T), T)

    def svd(self, k: int | None = None, tol: float | None = None) -> SVD:
        """Compute the leading singular values and vectors.

        Parameters
        ----------
        k : int, optional
            How many to compute. The default is ``min(shape)``. With ``tol``, ``k`` may exceed that.
        tol : float, optional
            Refine the spaces until the relative change in each value, and the relative residual of
            each pair of vectors, is below this. The vectors then lie in the refined spaces.

        Returns
        -------
        SVD
            A named tuple ``(left, values, right)``. The ``values`` are real, and in decreasing
            order. ``left`` and ``right`` are tuples of orthonormal Vectors, which are complex if
            the operator is, and ``T @ right[j]`` is ``values[j] * left[j]``.

        Raises
        ------
        ValueError
            If ``k`` exceeds the number of singular values that the spaces can hold.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the ``k`` terms, or ``tol`` cannot be reached.

        See Also
        --------
        eig, opnorm, compress

        Examples
        --------
        >>> hs.MatrixOperator([[3, 0], [0, -4]]).svd().values
        array([4., 3.])
        """
        return svd(form_of(self), read_term_count(form_of(self), k, tol), read_tol(tol))

    def eig(self, k: int | None = None, tol: float | None = None) -> Eigenpairs:
        """Compute the eigenvalues of largest modulus, and their eigenvectors.

        Parameters
        ----------
        k : int, optional
            How many to compute. The default is ``domain.dim``. With ``tol``, ``k`` may exceed that.
        tol : float, optional
            Refine the spaces until the relative change in each value, and the relative residual of
            each vector, is below this. The vectors then lie in the refined space.

        Returns
        -------
        Eigenpairs
            A named tuple ``(values, vectors)``. The ``values`` are in order of decreasing modulus,
            and ``vectors`` is a tuple of Vectors of norm 1. The values of a self-adjoint operator
            are real, and so are those of a real operator unless some are complex.

        Raises
        ------
        SpaceMismatchError
            If the domain and the codomain differ.
        ValueError
            If ``k`` exceeds the number of eigenvalues that the space can hold.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the ``k`` terms, ``tol`` cannot be reached, or a value is
            ill-conditioned.

        See Also
        --------
        svd, det

        Notes
        -----
        A complex operator has a complex eigenvector for each value. A real operator has real
        Vectors: the two of a conjugate pair are the real and imaginary parts of an eigenvector of
        its first value. To get the complex eigenvectors instead, call ``((1 + 0j) * T).eig()``.

        Examples
        --------
        The covariance of Brownian motion has the eigenvalues ``1 / ((j + 1/2) pi)**2``:

        >>> K = hs.KernelOperator(np.minimum, hs.L2(0, 1), singular="diagonal")
        >>> values, vectors = K.eig(2)
        >>> (values * np.pi**2).round(10), round(vectors[0](1) ** 2, 10)
        (array([4.        , 0.44444444]), 2.0)
        """
        require_same(self.codomain, self.domain, "For eigenvalues, the result")
        return eig(form_of(self), read_term_count(form_of(self), k, tol), read_tol(tol))

    def det(self, tol: float | None = None) -> Scalar:
        """Return the determinant of a matrix, or the Fredholm determinant of ``I + K``.

        Parameters
        ----------
        tol : float, optional
            Refine the spaces until the relative change in the determinant is below this.

        Returns
        -------
        float or complex
            The determinant. Near zero, its absolute error is small but its relative error is not.

        Raises
        ------
        SpaceMismatchError
            If the domain and the codomain differ.
        ValueError
            If there is no determinant. In infinite dimensions, the operator must be the identity
            plus a kernel that is continuous on its diagonal.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the operator, or ``tol`` cannot be reached.
        RuntimeWarning
            If the determinant overflows or underflows. Use `slogdet` then.

        See Also
        --------
        slogdet, kernel_trace

        Notes
        -----
        ``det(I + K)`` is the product of ``1 + value`` over the eigenvalues of ``K``.

        Examples
        --------
        >>> X = hs.L2(0, 1)
        >>> round((hs.Identity(X) + hs.KernelOperator(np.multiply, X)).det(), 12)
        1.333333333333
        """
        sign, log, _ = self._determinant(tol, logarithm=False)
        if sign and abs(log) > _LOG_OF_FLOAT_RANGE:
            _warn(
                f"The determinant is near e^{log:.0f}, beyond the range of floats. Use slogdet.",
                RuntimeWarning,
            )
        with np.errstate(over="ignore", under="ignore"):
            return _as_scalar_of(sign * float(np.exp(log)), form_of(self))

    def slogdet(self, tol: float | None = None) -> tuple[Scalar, float]:
        """Return the sign or phase and the logarithm of the determinant, which cannot overflow.

        Parameters
        ----------
        tol : float, optional
            Refine the spaces until the change in the logarithm is below this.

        Returns
        -------
        sign : float or complex
            1 or -1, or for a complex operator a phase of modulus 1, as in NumPy. It is 0 if the
            operator is exactly singular.
        log : float
            The natural logarithm of the absolute value of `det`.

        Raises
        ------
        SpaceMismatchError
            If the domain and the codomain differ.
        ValueError
            If there is no determinant; see `det`.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the operator, ``tol`` cannot be reached, or the operator is
            nearly singular.

        See Also
        --------
        det

        Examples
        --------
        >>> hs.MatrixOperator([[0, 1], [1, 0]]).slogdet()
        (-1.0, 0.0)
        """
        sign, log, _ = self._determinant(tol, logarithm=True)
        return _as_scalar_of(sign, form_of(self)), log

    def compress(self, rtol: float) -> LowRank:
        """Approximate the operator by as few rank-one terms as a tolerance allows.

        In an iteration on operators, compress each iterate to keep its cost from growing.

        Parameters
        ----------
        rtol : float
            The relative error allowed, in both `norm` and `opnorm`.

        Returns
        -------
        LowRank
            The truncated singular value decomposition.

        Raises
        ------
        TypeError
            If the operator is not Hilbert-Schmidt.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the terms that ``rtol`` keeps.

        See Also
        --------
        svd

        Examples
        --------
        >>> hs.KernelOperator(np.add, hs.L2(0, 1)).compress(1e-12).rank
        2
        """
        T = hs_form(self, "approximation of low rank")
        return cast("LowRank", wrap(compress(T, as_scalar(rtol, "rtol", least=0))))

    # Equations.

    @overload
    def solve(  # type: ignore[overload-overlap]
        self, f: Vector | complex | Callable[..., object], tol: float | None = None
    ) -> Vector: ...
    @overload
    def solve(self, f: ArrayLike, tol: float | None = None) -> Array: ...
    def solve(self, f: VectorLike, tol: float | None = None) -> Vector | Array:
        """Solve the equation ``T @ u == f`` for ``u``.

        Any factorisation is cached, so further calls on the same operator are faster.

        Parameters
        ----------
        f : Vector, callable, number or array_like
            The right-hand side. An array holds the values of one right-hand side, or of one in each
            column. Prefer a function, because its resolution by the nodes is then checked. On a
            `ProductSpace`, a tuple has a part for each factor.
        tol : float, optional
            Refine the spaces until the change in the solution, relative to its norm, is below this.
            A Vector then lies in the refined space. An array still holds values at the given nodes.

        Returns
        -------
        Vector or ndarray
            The solution. If ``f`` is an array, so is the result, with a column for each column of
            ``f``. Otherwise it is a Vector, which can be evaluated anywhere, or which unpacks into
            such Vectors. A tuple with arrays, and no function or Vector, counts as an array unless
            the operator is built with `block`. The solution is complex if the operator or ``f`` is.

        Raises
        ------
        SingularError
            If there is no inverse, as for an integral equation of the first kind. Use `lstsq` then.
        SpaceMismatchError
            If ``f`` is a Vector outside the codomain.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the problem, ``tol`` cannot be reached, or the operator is
            nearly singular.

        See Also
        --------
        inv, lstsq

        Examples
        --------
        The Volterra equation ``u(y) = 1 + integral of u from 0 to y`` has the solution ``exp``:

        >>> X = hs.L2(0, 1)
        >>> V = hs.KernelOperator(lambda y, x: x < y, X, singular="diagonal")
        >>> u = (hs.Identity(X) - V).solve(1)
        >>> round(u(1), 10)
        2.7182818285
        """
        F = right_hand_sides(form_of(self), f, "f")
        as_vector = is_element(f, form_of(self))
        solved = solve(self._factorisations, F, read_tol(tol), as_vector=as_vector)
        if not as_vector:
            return laid_out_like(f, solved.values_in(self.domain))
        return solved.vector_in(self.domain if tol is None else solved.space)

    def inv(self, tol: float | None = None) -> Operator:
        """Return the inverse operator.

        Parameters
        ----------
        tol : float, optional
            Refine the spaces until the relative change in the images of smooth test functions is
            below this. The inverse then acts between the refined spaces, which are its `domain`
            and `codomain`.

        Returns
        -------
        Operator
            The inverse. ``(I - K).inv() - I`` is an `HSOperator`, whose kernel is the resolvent
            kernel of ``K``.

        Raises
        ------
        SingularError
            If there is no inverse. Use `pinv` or `lstsq` then.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the operator, ``tol`` cannot be reached, or the operator is
            nearly singular.

        See Also
        --------
        solve : Also checks that the nodes resolve a given right-hand side.
        pinv : The pseudoinverse.

        Examples
        --------
        >>> hs.MatrixOperator([[2, 0], [0, 4]]).inv() @ np.ones(2)
        array([0.5 , 0.25])
        """
        return wrap(inv(self._factorisations, read_tol(tol)))

    @overload
    def lstsq(  # type: ignore[overload-overlap]
        self,
        g: Vector | complex | Callable[..., object],
        damp: float = 0,
        noise: float | None = None,
        tol: float | None = None,
        order: int = 0,
    ) -> Vector: ...
    @overload
    def lstsq(
        self,
        g: ArrayLike,
        damp: float = 0,
        noise: float | None = None,
        tol: float | None = None,
        order: int = 0,
    ) -> Array: ...
    def lstsq(
        self,
        g: VectorLike,
        damp: float = 0,
        noise: float | None = None,
        tol: float | None = None,
        order: int = 0,
    ) -> Vector | Array:
        """Return the minimum-norm solution of the Tikhonov-regularised least-squares problem.

        Parameters
        ----------
        g : Vector, callable, number or array_like
            The data, in any form that `solve` accepts.
        damp : float, optional
            The regularisation parameter, which multiplies the penalty.
        noise : float, optional
            The norm of the error in ``g``. If it is given, ``damp`` is chosen so that the residual
            has this norm. That is the discrepancy principle.
        tol : float, optional
            Refine the spaces until the change in the solution, relative to its norm, is below this.
        order : {0, 1, 2}, optional
            The penalty is the norm of this derivative of the solution. For 1 or 2, the domain must
            be `L2` of a bounded interval.

        Returns
        -------
        Vector or ndarray
            The solution. If ``g`` is an array, so is the result, with a column for each column of
            ``g``. It is complex if the operator or ``g`` is.

        Raises
        ------
        ValueError
            If both ``damp`` and ``noise`` are given, either is negative, or ``order`` asks for
            a derivative that the domain does not have.
        SpaceMismatchError
            If ``g`` is a Vector outside the codomain.

        Warns
        -----
        ConvergenceWarning
            If the nodes do not resolve the problem, ``tol`` cannot be reached, the problem is too
            ill-conditioned, or no damping gives a residual of norm ``noise``.

        See Also
        --------
        solve, pinv

        Notes
        -----
        The solution minimises ``|T u - g|^2 + damp^2 |u|^2``, in the norms of the two spaces.
        Without damping, the singular values of a kernel are inverted only until the residual is as
        small as the quadrature error.

        With ``order=1`` the last term is ``damp^2 |u'|^2``, and with ``order=2`` it is
        ``damp^2 |u''|^2``. The derivatives below that order are then continuous, also at breaks.
        Without damping, the result is the best fit whose derivative has the least norm.

        Examples
        --------
        >>> T = hs.MatrixOperator([[1], [1]])
        >>> T.lstsq([1, 3]).round(12), T.lstsq([1, 3], damp=2**0.5).round(12)
        (array([2.]), array([1.]))

        A penalty on the derivative does not shrink a constant.

        >>> V = hs.KernelOperator(lambda y, x: x < y, hs.L2(0, 1), singular="diagonal")
        >>> round(V.lstsq(lambda y: 3 * y, damp=10, order=1)(0.5), 10)
        3.0
        """
        G = right_hand_sides(form_of(self), g, "g")
        regularisation = read_regularisation(self.domain, damp, noise, order)
        if not (damp or noise) and is_volterra(self._factorisations):
            # The inverse exists, but may be so large that an SVD would see a null space.
            return self.solve(cast(ArrayLike, g), tol)
        fit = lstsq(self._factorisations, G, regularisation, read_tol(tol))
        if is_element(g, form_of(self)):
            return fit.T.domain.element(fit.u[0])
        return laid_out_like(g, transfer(fit.u, fit.T.domain, self.domain))

    def pinv(self, rtol: float | None = None) -> LowRank:
        """Return the Moore-Penrose pseudoinverse.

        Parameters
        ----------
        rtol : float, optional
            Treat as zero the singular values up to ``rtol`` times the largest. By default, those at
            the level of the rounding or quadrature error are dropped. For noisy data, pass a larger
            value.

        Returns
        -------
        LowRank
            The pseudoinverse, from the codomain to the domain.

        Warns
        -----
        ConvergenceWarning
            If there are too few nodes for it to recover smooth functions from their images.

        See Also
        --------
        lstsq, inv

        Notes
        -----
        With ``left, values, right = T.svd()``, it is the sum of
        ``RankOne(right[j], left[j]) / values[j]`` over the singular values that are kept.

        Examples
        --------
        >>> hs.MatrixOperator([[1], [1]]).pinv().to_matrix().round(12)
        array([[0.5, 0.5]])
        """
        cutoff = None if rtol is None else as_scalar(rtol, "rtol", least=0)
        return cast("LowRank", wrap(pseudoinverse(form_of(self), cutoff)))

    # Conversions.

    def to_matrix(self) -> Array:
        """Return the dense matrix that acts on values.

        Returns
        -------
        ndarray
            A new array ``M``, for which ``(T @ x).values`` is ``M @ x.values``.

        Raises
        ------
        MemoryError
            If the matrix would not fit in the free memory.

        See Also
        --------
        kernel : The kernel, which does not include the quadrature weights.
        to_pylops : The operator on orthonormal coordinates.

        Notes
        -----
        ``M`` is the kernel at the nodes times the Gram matrix of the domain. With
        ``singular="diagonal"`` it comes from Galerkin integrals instead of samples of the kernel.

        Examples
        --------
        >>> hs.KernelOperator(1, hs.Euclidean(2, weights=[1, 4])).to_matrix()
        array([[1., 4.],
               [1., 4.]])
        """
        T = form_of(self)
        _entries.require_dense_fits(T)
        return _entries.new_matrix(T)

    def to_pylops(self) -> pylops.LinearOperator:
        """Return a PyLops operator that acts on orthonormal coordinates.

        In coordinates the adjoint is the conjugate transpose, and the norm is the Euclidean norm.
        So the solvers of PyLops and SciPy solve the problem in the inner products of the spaces.

        Returns
        -------
        pylops.LinearOperator
            The operator that takes ``domain.to_coords(x)`` to ``codomain.to_coords(T @ x)``. No
            matrix is formed. Its dtype is float64, or complex128 for a complex operator. For a
            `MatrixOperator` of single precision, it is float32 or complex64.

        See Also
        --------
        to_matrix, HilbertSpace.to_coords, HilbertSpace.from_coords

        Examples
        --------
        >>> T = hs.MatrixOperator([[1, 2]], domain=hs.Euclidean(2, weights=[1, 4]))
        >>> T.to_pylops().todense()
        array([[1., 1.]])
        """
        from hsops.operators._pylops import OnCoordinates

        T = form_of(self)
        dtype = T.M.dtype if isinstance(T, Matrix) else T.dtype
        return OnCoordinates(T.on_coords, T.adjoint_on_coords, self.shape, dtype)

    # The kernel, and the error of its discretisation.

    @overload
    def kernel(self, y: float, x: float) -> Scalar: ...
    @overload
    def kernel(self, y: ArrayLike, x: ArrayLike) -> Array: ...
    def kernel(self, y: ArrayLike, x: ArrayLike) -> Scalar | Array:
        """Evaluate the kernel at any points.

        Parameters
        ----------
        y : float or array_like
            Points of the set on which the codomain is defined.
        x : float or array_like
            Points of the set on which the domain is defined. They broadcast against ``y``.

        Returns
        -------
        float, complex or ndarray
            The values of ``k(y, x)``, where ``(T u)(y)`` is the integral of ``k(y, x) u(x)`` with
            respect to the measure of the domain.

        Raises
        ------
        TypeError
            If the operator is neither Hilbert-Schmidt nor weakly singular.
        ValueError
            If a point is outside its set, or the shapes do not broadcast.

        Warns
        -----
        ConvergenceWarning
            If a point is so far into the tail of the measure that interpolation is unstable, or a
            singular integral in a product of kernels is inaccurate.

        See Also
        --------
        to_matrix, kernel_norm, kernel_trace

        Notes
        -----
        The function of a `KernelOperator` is called again, and so is exact between the nodes too.
        Stored values, as in a `MatrixOperator` or a `LowRank`, are interpolated.

        Examples
        --------
        >>> K = hs.KernelOperator(np.subtract, hs.L2(0, 1))
        >>> K.kernel(1, 0.25), K.H.kernel(1, 0.25)
        (0.75, -0.75)
        >>> K.kernel([[0], [1]], [0.25, 0.5])
        array([[-0.25, -0.5 ],
               [ 0.75,  0.5 ]])
        """
        T = compact_form(self, "kernel")
        ys, xs, shape = read_kernel_points(T, y, x)
        interpolates = not all(isinstance(part, Sampled | Diagonal) for part in leaves(T))
        if interpolates:
            rule_of(self.codomain).warn_if_far_out(ys)
            rule_of(self.domain).warn_if_far_out(xs)
        values = _evaluation.kernel(T, ys, xs)
        return values if shape else _as_scalar_of(number(values), T)

    def kernel_norm(self) -> float:
        """Return the L2 norm of the kernel function, which is the limit of `norm` under refinement.

        Returns
        -------
        float
            The square root of the integral of ``|k(y, x)|**2``. The spaces are refined as needed.

        Raises
        ------
        TypeError
            If the operator is not Hilbert-Schmidt.

        Warns
        -----
        ConvergenceWarning
            If the integral does not converge to eight digits.

        See Also
        --------
        norm, kernel_trace

        Examples
        --------
        >>> K = hs.KernelOperator(np.multiply, hs.L2(0, 3, n=1))
        >>> round(K.norm(), 12), round(K.kernel_norm(), 12)
        (6.75, 9.0)
        """
        return _trace_and_norm.kernel_norm(hs_form(self, "kernel_norm"))

    def kernel_trace(self) -> Scalar:
        """Return the integral of ``k(x, x)``, which is the limit of `trace` under refinement.

        Returns
        -------
        float or complex
            The integral. The spaces are refined as needed.

        Raises
        ------
        ValueError
            If the kernel has a jump or a pole on its diagonal.
        SpaceMismatchError
            If the domain and the codomain differ.
        TypeError
            If the operator is not Hilbert-Schmidt.

        Warns
        -----
        ConvergenceWarning
            If the integral does not converge to eight digits.

        See Also
        --------
        trace, kernel_norm, det

        Examples
        --------
        >>> K = hs.KernelOperator(np.minimum, hs.L2(0, 1), singular="diagonal")
        >>> round(K.kernel_trace(), 12)
        0.5
        """
        require_same(self.codomain, self.domain, "For a trace, the result")
        T = hs_form(self, "kernel_trace")
        _trace_and_norm.require_trace_class(T, "trace")
        return _as_scalar_of(_trace_and_norm.kernel_trace(T), T)

    def error(self) -> float:
        """Estimate the absolute discretisation error of the operator.

        Returns
        -------
        float
            The estimate. It is 0 between `Euclidean` spaces, and infinite if the operator cannot be
            rebuilt on other spaces.

        Raises
        ------
        ValueError
            If its only discretised spaces come from `L2.from_rule`, and so cannot be refined.
        TypeError
            If it contains a subclass of `Operator` that is not Hilbert-Schmidt, and so has no
            kernel to interpolate.

        Warns
        -----
        ConvergenceWarning
            If a kernel needs ``singular="diagonal"``, or the operator cannot be rebuilt.

        See Also
        --------
        refine

        Notes
        -----
        The operator is rebuilt on spaces that are twice as fine, from the same functions and by the
        same steps. The estimate is twice the largest change in its margins ``T 1`` and ``T* 1``,
        and in its leading singular values. Vectors and arrays that you gave count as exact. This
        is not a bound: a narrow feature that both sets of nodes miss goes unseen.

        Examples
        --------
        >>> def k(y, x):
        ...     return np.cos(10 * x * y)
        >>> hs.KernelOperator(k, hs.L2(0, 1, n=4)).error() > 1e-2
        True
        >>> hs.KernelOperator(k, hs.L2(0, 1, n=20)).error() < 1e-10
        True
        """
        return estimate_error(form_of(self))

    def refine(self, tol: float) -> Operator:
        """Rebuild the operator on spaces that are fine enough for a tolerance.

        Parameters
        ----------
        tol : float
            The largest acceptable value of `error`, which is an absolute error.

        Returns
        -------
        Operator
            The operator on the refined spaces, which are its `domain` and `codomain`.

        Raises
        ------
        ValueError
            If its only discretised spaces come from `L2.from_rule`, and so cannot be refined.
        TypeError
            If it contains a subclass of `Operator` that is not Hilbert-Schmidt, and so has no
            kernel to interpolate.

        Warns
        -----
        ConvergenceWarning
            If ``tol`` cannot be reached within the limits on size. The best operator that was found
            is then returned.

        See Also
        --------
        error

        Notes
        -----
        On a bounded interval, refinement raises the number of nodes on each piece up to 32, and
        then adds breaks where the error is largest.

        Examples
        --------
        >>> K = hs.KernelOperator(lambda y, x: np.cos(10 * x * y), hs.L2(0, 1, n=4))
        >>> fine = K.refine(1e-10)
        >>> fine.domain, fine.error() <= 1e-10
        (L2(0, 1, n=32), True)
        """
        return self._as_operator(_refinement.refine(form_of(self), as_scalar(tol, "tol", least=0)))

    def __repr__(self) -> str:
        return repr(form_of(self))

    def __getstate__(self) -> object:
        state = super().__getstate__()
        if not isinstance(state, dict):
            return state
        # The form of a user's operator is bound to that object, so a copy needs a new form.
        is_custom = isinstance(state.get("_acting_form"), Custom)
        dropped = _CACHES | {"_acting_form"} if is_custom else _CACHES
        return {name: value for name, value in state.items() if name not in dropped}

    def _as_operator(self, form: Form) -> Operator:
        """Return the operator of a form, which is this very object if the form is unchanged."""
        return self if form is form_of(self) else wrap(form)

    def _form_of_term(self, other: Operator) -> Form:
        """Validate the other term of a sum, and return its form."""
        require_like(self, other, "the other term")
        if any(isinstance(form_of(T), Diagonal) for T in (self, other)):
            # A diagonal term pairs row j with column j, so their labels should agree.
            for T in self, other:
                require_same(T.codomain, T.domain, "The result of a term")
        return form_of(other)

    def _determinant(self, tol: float | None, *, logarithm: bool) -> Determinant:
        require_same(self.codomain, self.domain, "For a determinant, the result")
        return determinant(self._factorisations, read_tol(tol), logarithm=logarithm)

    @cached_property
    def _factorisations(self) -> FactorisationCache:
        return FactorisationCache(form_of(self))

    @cached_property
    def _cached_adjoint(self) -> Operator:
        adjoint = self._as_operator(_rules.adjoint(form_of(self)))
        vars(adjoint)["_cached_adjoint"] = self  # So that T.H.H is T.
        return adjoint

    @cached_property
    def _acting_form(self) -> Form:
        """The form that the algebra uses. By default it calls a subclass's two methods."""
        return Custom(
            self,
            partial(type(self)._apply, self),
            partial(type(self)._apply_adjoint, self),
            self.domain,
            self.codomain,
            hilbert_schmidt=isinstance(self, HSOperator),
        )

    # A subclass may implement its two methods under these names instead.

    def _apply(self, x: Array) -> Array:
        return self.apply(x)

    def _apply_adjoint(self, y: Array) -> Array:
        return self.apply_adjoint(y)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # If a subclass implements only the underscored method, make the public one call it.
        for public, private in ("apply", "_apply"), ("apply_adjoint", "_apply_adjoint"):
            is_abstract = getattr(getattr(cls, public), "__isabstractmethod__", False)
            if is_abstract and getattr(cls, private) is not vars(Operator)[private]:
                setattr(cls, public, _forwarding_to(private))


def _as_scalar_of(value: complex, *operators: Form) -> Scalar:
    """Return a result as a complex if any of the operators is, even if the value is real."""
    return cast(Scalar, complex(value) if any(T.is_complex for T in operators) else value)


def _forwarding_to(name: str) -> Callable[[Operator, Array], Array]:
    return lambda self, values: getattr(self, name)(values)


class HSOperator(Operator):
    """A Hilbert-Schmidt operator, which is an `Operator` with a square-integrable kernel.

    It has the same methods as `Operator`, and can use those that need a kernel, such as `norm`,
    `trace` and `kernel`. The sum of two such operators is an `HSOperator` again, and so is the
    product of one with any `Operator`.

    To define one, subclass this class and implement `apply` and `apply_adjoint`.

    Parameters
    ----------
    domain : HilbertSpace
        The space that the operator acts on.
    codomain : HilbertSpace
        The space of its results.

    See Also
    --------
    Operator, HSSpace, KernelOperator, MatrixOperator, LowRank

    Examples
    --------
    >>> class RunningSum(hs.HSOperator):
    ...     def apply(self, x):
    ...         return np.cumsum(x, axis=-1)
    ...
    ...     def apply_adjoint(self, y):
    ...         return np.cumsum(y[..., ::-1], axis=-1)[..., ::-1]
    >>> S = RunningSum(hs.Euclidean(3), hs.Euclidean(3))
    >>> S.trace(), S.solve([1, 3, 6]).round(12)
    (3.0, array([1., 2., 3.]))
    """

    if TYPE_CHECKING:  # The inherited methods, with the narrower types of their results.

        @property
        def H(self) -> HSOperator: ...
        @overload
        def __matmul__(self, other: Operator) -> HSOperator: ...
        @overload
        def __matmul__(self, other: Vector | Callable[..., object]) -> Vector: ...
        @overload
        def __matmul__(self, other: ArrayLike) -> Array: ...
        def __matmul__(self, other: Operator | VectorLike) -> Operator | Vector | Array: ...
        @overload
        def __add__(self, other: HSOperator) -> HSOperator: ...
        @overload
        def __add__(self, other: Operator) -> Operator: ...
        def __add__(self, other: Operator) -> Operator: ...
        @overload
        def __sub__(self, other: HSOperator) -> HSOperator: ...
        @overload
        def __sub__(self, other: Operator) -> Operator: ...
        def __sub__(self, other: Operator) -> Operator: ...
        def __radd__(self, other: int) -> HSOperator: ...
        def __mul__(self, factor: complex) -> HSOperator: ...
        def __rmul__(self, factor: complex) -> HSOperator: ...
        def __truediv__(self, divisor: complex) -> HSOperator: ...
        def __neg__(self) -> HSOperator: ...
        def refine(self, tol: float) -> HSOperator: ...


class FormOperator(Operator):
    """The base of the built-in operators, each of which delegates to a stored form."""

    def _set_form(self, form: Form) -> None:
        self._domain = form.domain
        self._codomain = form.codomain
        self._stored_form = form
        # If a user's subclass overrides one of these methods, the algebra must call the override
        # and not the stored form.
        names = "apply", "apply_adjoint", "_apply", "_apply_adjoint"
        if all(getattr(type(self), name) is getattr(FormOperator, name) for name in names):
            self._acting_form = form

    def apply(self, x: Array) -> Array:
        return self._stored_form.apply(read_rows(x, "x", self.domain))

    def apply_adjoint(self, y: Array) -> Array:
        return self._stored_form.apply_adjoint(read_rows(y, "y", self.codomain))


class _HSFormOperator(FormOperator, HSOperator):
    """A Hilbert-Schmidt expression that has no more specific public class."""


#: The public class for each class of form that has one. ``_kinds`` defines them, and fills this in.
PUBLIC_CLASSES: dict[type[Form], type[FormOperator]] = {}


def form_of(T: Operator) -> Form:
    """Return the form of an operator. This is not a method, so that forms stay private."""
    return T._acting_form


def compact_form(T: Operator, quantity: str) -> Form:
    """Return the form of an operator, or raise if it is not an integral operator alone.

    ``quantity`` names what the caller needs, for the error message.
    """
    form = form_of(T)
    if form.multiplier is not None:
        if not form.multiplier_unknown:
            hint = "Subtract its Identity or Multiplication, or multiply it by an HSOperator."
        elif has_noncompact_factor(form):
            hint = "A kron in it has a factor that is not compact. Multiply it by an HSOperator."
        else:
            hint = "If it is, derive its class from HSOperator."
        raise TypeError(f"{T!r} is not Hilbert-Schmidt, so it has no {quantity}. {hint}")
    return form


def hs_form(T: Operator, quantity: str) -> Form:
    """Return `compact_form` of an operator, or raise if it is not Hilbert-Schmidt."""
    form = compact_form(T, quantity)
    if not form.is_hilbert_schmidt:
        raise TypeError(
            f"{T!r} is weakly singular and not Hilbert-Schmidt, so it has no {quantity}. Use "
            "svd(k), or multiply it by an HSOperator. A logarithm or a power above -1/2 is "
            'Hilbert-Schmidt if it is built as a KernelOperator with singular="diagonal".'
        )
    return form


def wrap(form: Form) -> Operator:
    """Return the public operator of a form. For a user's operator, that is the original object."""
    if isinstance(form, Custom):
        return cast(Operator, form.owner)
    return _new_operator(form)


def _new_operator(form: Form) -> Operator:
    T = object.__new__(_public_class(form))  # Skip __init__, which takes a user's arguments.
    T._set_form(form)
    return T


def _public_class(form: Form) -> type[FormOperator]:
    for form_class in type(form).__mro__:
        if form_class in PUBLIC_CLASSES:
            return PUBLIC_CLASSES[form_class]
    return _HSFormOperator if form.is_hilbert_schmidt else FormOperator


def wrap_hs(form: Form) -> HSOperator:
    """Return a form that is known to be Hilbert-Schmidt as an `HSOperator`."""
    T = wrap(form)
    # In finite dimensions, a user's operator is Hilbert-Schmidt even if its class does not say so.
    return T if isinstance(T, HSOperator) else cast(HSOperator, _new_operator(form))


def with_recipe(
    result: HSOperator, step: Callable[..., Operator], *operands: Operator, at_nodes: bool = False
) -> HSOperator:
    """Record on a new ``result`` that it is ``step(*operands)``, for `error` and `refine`.

    Pass ``at_nodes`` if the step needs the values of a kernel at the nodes.
    """
    on_forms = NodalStep(_on_forms, step) if at_nodes else partial(_on_forms, step)
    _rules.record_recipe(form_of(result), on_forms, *map(form_of, operands))
    return result


def _on_forms(step: Callable[..., Operator], *forms: Form) -> Form:
    """Call a function of public operators on forms."""
    return form_of(step(*map(wrap, forms)))


def require_like(T: Operator, other: object, name: str) -> None:
    """Raise unless ``other`` is an operator with the same domain and codomain as ``T``."""
    if not isinstance(other, Operator):
        raise TypeError(
            f"{name} is a {type(other).__name__}, but must be an HSOperator or another Operator. "
            "Wrap a matrix in MatrixOperator, and write a number c as c * Identity(X)."
        )
    require_same(other.domain, T.domain, f"The argument of {name}")
    require_same(other.codomain, T.codomain, f"The result of {name}")
