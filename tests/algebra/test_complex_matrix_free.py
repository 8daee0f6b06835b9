"""Complex PyLops and SciPy operators, with real parts inside or with a wrong adjoint."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import hsops as hs

FFT, DFT = pylops.signalprocessing.FFT(8), scipy.linalg.dft(8, "sqrtn")
X = (1 + 2j) * np.arange(8.0) ** 2
#: Each makes a real operator, with the dtype that is given.
PARTS = {
    "derivative": lambda dtype: pylops.FirstDerivative(8, dtype=dtype),
    "second derivative": lambda dtype: pylops.SecondDerivative(8, dtype=dtype),
    "restriction": lambda dtype: pylops.Restriction(8, [1, 3, 4], dtype=dtype),
}
each_part = pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)


@each_part
@pytest.mark.parametrize("action", ["ignore", "error"])
@pytest.mark.parametrize("combine", [lambda D: D @ FFT, lambda D: FFT @ D.H, lambda D: 1j * D])
def test_a_real_part_that_drops_imaginary_parts_is_refused(part, action, combine):
    T = hs.MatrixOperator(combine(part("float64")))
    with warnings.catch_warnings():
        warnings.simplefilter(action, np.exceptions.ComplexWarning)
        with pytest.raises(TypeError, match="drops imaginary parts"):
            T.H @ (T @ X[: T.shape[1]])


@each_part
def test_both_remedies_give_the_dense_product(part):
    dense = part("float64").todense() @ DFT
    all_complex = hs.MatrixOperator(part("complex128") @ FFT)
    wrapped = hs.MatrixOperator(part("float64")) @ hs.MatrixOperator(FFT)
    for T in all_complex, wrapped:
        assert_allclose(T.H @ (T @ X), dense.conj().T @ dense @ X, atol=1e-11)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_real_part_that_keeps_imaginary_parts_is_accepted(dtype):
    d = np.arange(8, dtype=dtype)
    T = hs.MatrixOperator(FFT @ pylops.Diagonal(d, dtype=dtype))
    assert_allclose(T.H @ (T @ X), d**2 * X, atol=1e-10)


def test_an_rmatvec_without_the_conjugate_warns():
    M = np.array([[1, 2j], [3j, 4]])
    wrong = LinearOperator((2, 2), lambda x: M @ x, lambda y: M.T @ y, dtype=complex)
    with pytest.warns(RuntimeWarning, match=r"M\.conj\(\)\.T @ y"):
        hs.project(wrong, cols=0)
    right = LinearOperator((2, 2), lambda x: M @ x, lambda y: M.conj().T @ y, dtype=complex)
    assert_allclose(hs.project(right, cols=0).to_matrix(), M - M.mean(axis=0))
