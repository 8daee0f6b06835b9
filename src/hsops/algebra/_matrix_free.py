"""A user's PyLops or SciPy operator, wrapped so that its products can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol, TypeGuard

import numpy as np

from hsops._arrays import EPS, Array, DType, Pair, default_rtol, norm, precision
from hsops._checks import as_values
from hsops.errors import _warn

#: Rounding can explain a relative difference up to this, between results that should be equal.
MAX_MISMATCH = 1e-3


class MatrixFree(Protocol):
    """A PyLops or SciPy linear operator."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> DType: ...
    def matvec(self, x: Array, /) -> Array: ...
    def rmatvec(self, y: Array, /) -> Array: ...


def is_matrix_free(M: object) -> TypeGuard[MatrixFree]:
    """Tell whether ``M`` is a PyLops or SciPy linear operator."""
    return hasattr(type(M), "matvec") and hasattr(type(M), "rmatvec")


def dtypes_within(operator: object) -> set[np.dtype[np.generic]]:
    """Return the dtypes of a matrix-free operator and of all the operators inside it.

    The dtype of a sum or a product does not show that one of its parts has a lower precision.
    """

    def parts_of(whole: object) -> Iterator[object]:
        for attribute in getattr(whole, "__dict__", {}).values():
            items = attribute if isinstance(attribute, list | tuple) else [attribute]
            yield from filter(is_matrix_free, items)

    seen = {id(operator): operator}
    pending = [operator]
    while pending:
        for part in parts_of(pending.pop()):
            if id(part) not in seen:
                seen[id(part)] = part
                pending.append(part)
    return {np.dtype(getattr(part, "dtype", None) or float) for part in seen.values()}


def random_vector(rng: np.random.Generator, n: int, is_complex: bool) -> Array:
    """Return a vector whose real part, and any imaginary part, is standard normal."""
    x = rng.standard_normal(n)
    return x + 1j * rng.standard_normal(n) if is_complex else x


def adjoint_mismatch(x: Array, y: Array, image: Array, adjoint_image: Array) -> float:
    """Return the relative difference of ``<y, T x>`` and ``<T* y, x>``, given the two images."""
    # An inner product with a random normal vector is about as large as the other vector's norm.
    scale = max(norm(image), norm(adjoint_image))
    mismatch = abs(y.conj() @ image - adjoint_image.conj() @ x)
    return float(mismatch / scale) if scale else 0.0


def dot_test(
    apply: Callable[[Array], Array],
    apply_adjoint: Callable[[Array], Array],
    shape: tuple[int, ...],
    is_complex: bool,
) -> float:
    """Return the `adjoint_mismatch` of an operator ``T`` for random vectors.

    They are complex if ``T`` is, since real ones would not show a conjugated argument.
    """
    rng = np.random.default_rng(0)
    y, x = (random_vector(rng, n, is_complex) for n in shape)
    return adjoint_mismatch(x, y, apply(x), apply_adjoint(y))


class MatrixAction:
    """Gives a matrix-free operator the ``@`` and ``.T`` of an array, and validates its products.

    The dtype of an operator does not say how accurate its products are. Many PyLops operators round
    to their dtype, even if it is an integer, while SciPy infers int8 for an operator that is exact
    for floats. So the accuracy is measured.
    """

    def __init__(self, operator: MatrixFree, name: str, transposed: bool = False) -> None:
        is_complex = np.dtype(operator.dtype).kind == "c"
        if is_complex and not getattr(operator, "clinear", True):
            raise TypeError(
                f"{name} is not linear over the complex numbers, as its clinear is False. If it "
                'holds an FFT, build that with real=False and dtype="complex128".'
            )
        self._operator = operator
        self._name = name
        self._transposed = transposed
        shape = tuple(operator.shape)
        self.shape = shape[::-1] if transposed else shape

        dtypes = dtypes_within(operator)
        self._has_integers = any(dtype.kind in "biu" for dtype in dtypes)
        self._holds_real_operator = is_complex and any(dtype.kind != "c" for dtype in dtypes)
        self._adjoint_untested = is_complex and transposed
        has_low_precision = any(precision(dtype) > EPS for dtype in dtypes)
        self.dtype = np.dtype(np.float32 if has_low_precision else np.float64)
        if is_complex:
            self.dtype = np.result_type(self.dtype, np.complex64)

    @cached_property
    def T(self) -> MatrixAction:
        """The transpose, without a conjugate."""
        return MatrixAction(self._operator, self._name, not self._transposed)

    @cached_property
    def rounding(self) -> float:
        """The relative error of a product, from the difference of ``c (M x)`` and ``M (c x)``."""
        if precision(self.dtype) == EPS and not self._has_integers:
            return EPS
        x = 9 * np.random.default_rng(0).standard_normal(self.shape[1])
        factor = np.pi**-5  # It is not a power of 2, so the two products round differently.
        products = self._scaled_products(factor, x)
        if products is None:
            return 1.0
        scaled_after, scaled_before = products
        scale = max(norm(scaled_after), norm(scaled_before)) or 1.0
        return max(norm(scaled_after - scaled_before) / scale, EPS)

    def _scaled_products(self, c: complex, x: Array) -> Pair | None:
        """Return ``c (M x)`` and ``M (c x)``, or None if the operator cannot hold such numbers."""
        try:
            return c * self._product(x), self._product(c * x)
        except TypeError as error:
            if "Cannot cast" not in str(error):
                raise
            return None  # It adds them in place to an array of integers or reals, so NumPy raised.

    def require_floats(self) -> None:
        """Raise a TypeError if the operator truncates its products to integers."""
        if self._has_integers and self.rounding > 10 * default_rtol(self.dtype):
            raise TypeError(
                f"{self._name}, or a part of it, has an integer dtype and cuts its products to "
                'whole numbers. Build it with dtype="float64".'
            )

    @cached_property
    def _is_complex_linear(self) -> bool:
        """Whether ``M (i x)`` is ``i M x``. A real operator inside may drop imaginary parts."""
        x = random_vector(np.random.default_rng(0), self.shape[1], True)
        try:
            products = self._scaled_products(1j, x)
        except np.exceptions.ComplexWarning:  # The user has made that warning an error.
            return False
        if products is None:
            return False
        scaled_after, scaled_before = products
        return norm(scaled_after - scaled_before) <= MAX_MISMATCH * norm(scaled_after)

    def _require_complex_linear(self) -> None:
        if self._holds_real_operator and not self._is_complex_linear:
            raise TypeError(
                f"{self._name} is complex, but a real operator inside it drops imaginary parts. "
                'Build every part with dtype="complex128", or wrap each in a MatrixOperator and '
                "combine those."
            )

    def _test_adjoint(self) -> None:
        """Warn if ``rmatvec`` is not the adjoint, which it is not if it lacks the conjugate."""
        self._adjoint_untested = False
        forward = self.T
        forward._require_complex_linear()
        mismatch = dot_test(
            forward._product, lambda y: self._product(y.conj()).conj(), forward.shape, True
        )
        if mismatch > MAX_MISMATCH:
            _warn(
                f"The rmatvec of {self._name} is not the adjoint of its matvec: <T x, y> and "
                f"<x, T* y> differ by {mismatch:.0e} of their size. For a complex matrix M, "
                "rmatvec takes y to M.conj().T @ y.",
                RuntimeWarning,
            )

    def __matmul__(self, columns: Array) -> Array:
        """Multiply some columns. Use `matrix_times` if they may be complex and this is real."""
        self._require_complex_linear()
        self.require_floats()
        if self._adjoint_untested:
            self._test_adjoint()
        images = np.empty((columns.shape[1], self.shape[0]), np.result_type(self.dtype, np.float64))
        for image, column in zip(images, columns.T, strict=True):
            image[:] = self._product(column)
        return images.T

    def _product(self, x: Array) -> Array:
        x = x.astype(np.result_type(self.dtype, np.float64))  # A copy, as it may work in place.
        try:
            if self._transposed:  # rmatvec applies the conjugate transpose.
                values = self._validated(self._operator.rmatvec(x.conj())).conj()
            else:
                values = self._validated(self._operator.matvec(x))
        except NotImplementedError as error:
            raise TypeError(f"{self._name} has no adjoint. Give it an rmatvec.") from error
        return values

    def _validated(self, product: object) -> Array:
        values = as_values(product, f"The product of {self._name} with a vector")
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"{self._name} has a real dtype, but its product with a real vector is complex. "
                'Build it with dtype="complex128".'
            )
        return values.ravel()
