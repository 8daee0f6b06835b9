"""Several vectors on one side, replaced by orthogonal vectors with the same span.

If the vectors ``e_1, ..., e_k`` and their targets are combined by the same orthogonal matrix, the
least-squares problem stays the same. The SVD gives such a matrix that makes the vectors orthogonal,
and the formulas of `_closed_form` then hold for each ``e`` with each ``f``.

`SingularVectors` takes that SVD in two steps, so that a short vector is not lost in the rounding
error of a long one. The SVD of the unit vectors decides their rank, and then the SVD of a small
factor brings in their lengths.

The SVD cannot serve vectors that JAX or PyTorch traces or differentiates: their rank is not known
while tracing, and the SVD has no derivative where two singular values meet. `GramSchmidtVectors`
orthonormalises those instead. It combines them by a triangular matrix, which is not orthogonal. So
``|e|²`` becomes a ``k x k`` matrix, and the division by ``|e|² + |f|²`` becomes a Sylvester
equation, which `SylvesterForm` solves.

Sources: Z. Drmač and K. Veselić, "New fast and accurate Jacobi SVD algorithm I", 2008; G. Peters
and J. H. Wilkinson, "The least squares problem and pseudo-inverses", 1970.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack, lu, qr

from hsops._arrays import EPS, Array, Pair, all_finite, precision
from hsops._checks import overflow
from hsops.containers._array_libraries import Library, dtype_of
from hsops.margins._closed_form import ClosedForm
from hsops.margins._scaling import ScaledVectors
from hsops.spaces._space import HilbertSpace

#: The least weight of a vector in the least-squares problem, relative to the longest vector.
_LEAST_WEIGHT = 1e-300
#: Vectors are grouped by length, and each group spans this many powers of two.
_BITS_PER_GROUP = 2


class SingularVectors(ScaledVectors):
    """The right singular vectors of the matrix whose rows are the given vectors.

    There are as many as its rank. ``norm`` holds the singular values, which are the lengths that
    the vectors have after the orthogonal combination. ``eps`` is the precision of the given ones.
    """

    def __init__(self, values: Array, space: HilbertSpace, eps: float) -> None:
        self._given = given = ScaledVectors(values, space)
        if not all_finite(given.norm):
            raise overflow(np.dtype(np.float64))
        delta = given.library.delta
        self._lengths = delta(given.norm)
        #: Unit vectors are dependent if coefficients of norm 1 combine them to less than this.
        self.tolerance = math.sqrt(len(values)) * (4 * eps + EPS * max(values.shape))

        # The first SVD gives the rank. The unit vectors are (W * sigma) @ basis.
        unit_vectors = given.vector / np.sqrt(delta(given.square))
        W, sigma, basis = np.linalg.svd(space.whitened(unit_vectors), full_matrices=False)
        rank = max(1, int(np.sum(sigma > self.tolerance)))
        W, sigma, basis = W[:, :rank] * given.nonzero, sigma[:rank], basis[:rank]

        #: If the vectors satisfy a linear relation, their targets must satisfy it too. This k x k
        #: matrix takes the targets of the unit vectors to the nearest that do, by least squares.
        self.target_projector = np.diagflat(given.nonzero).astype(W.dtype)
        singular_values, rotation = np.zeros(1), np.zeros((1, 1))
        if (nonzero_count := np.count_nonzero(given.nonzero)) > 0:
            # The second SVD weights each unit vector by its length, with the longest first.
            order = np.argsort(-given.norm[:, 0], kind="stable")[:nonzero_count]
            longest = given.norm.max()
            weights = np.maximum(given.norm[order] / longest, _LEAST_WEIGHT)
            staircase, rotation = _staircase_form(W[order] * sigma, weights, self.tolerance)
            relative_values, right_vectors = _jacobi_svd(weights * staircase)
            singular_values, rotation = relative_values * longest, rotation @ right_vectors
            if rank < nonzero_count:
                self.target_projector[np.ix_(order, order)] = _range_projector(staircase, weights)

        super().__init__(space.unwhitened(rotation.conj().T @ basis), space)
        self.norm = singular_values[:, None]
        # Margins pass from the unit vectors to the basis, and from there to the singular vectors.
        # One matrix for both steps would spread the error of a small sigma over all the margins.
        self._unit_to_basis = (W / delta(sigma)).conj().T @ self.target_projector
        self._basis_to_singular = rotation.conj().T / self.scale
        self._singular_to_unit = (W * sigma) @ rotation * self.scale.T

    @property
    def given(self) -> ScaledVectors:
        return self._given

    def scaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        matmul = self.library.matmul
        if adjoint:
            in_basis = matmul(self._basis_to_singular.conj().T, margins)
            return matmul(self._unit_to_basis.conj().T, in_basis) / self._lengths
        in_basis = matmul(self._unit_to_basis, margins / self._lengths)
        return matmul(self._basis_to_singular, in_basis)

    def unscaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        matmul = self.library.matmul
        if adjoint:
            return matmul(self._singular_to_unit.conj().T, margins * self._lengths)
        return matmul(self._singular_to_unit, margins) * self._lengths


def _staircase_form(C: Array, weights: Array, tolerance: float) -> Pair:
    """Return ``C @ Q`` and the orthogonal ``Q``, for rows in order of falling weight.

    Each leading block of rows of ``C @ Q`` fills only as many columns as its rank, and the zeros
    are exact. Otherwise the rounding errors of two long parallel vectors would count as a new
    direction, and outweigh a short vector that really has that direction.
    """
    rank = C.shape[1]
    C, Q = C.copy(), np.eye(rank, dtype=C.dtype)
    groups = np.log2(weights[:, 0]) // _BITS_PER_GROUP
    group_ends = 1 + np.flatnonzero(np.diff(groups))
    for end in group_ends[::-1]:
        _, sigma, Vt = np.linalg.svd(C[:end, :rank], full_matrices=bool(end < rank))
        C[:, :rank] = C[:, :rank] @ Vt.conj().T
        Q[:, :rank] = Q[:, :rank] @ Vt.conj().T
        rank = int(np.sum(sigma > tolerance))
        C[:end, rank:] = 0
    return C, Q


def _jacobi_svd(M: Array) -> Pair:
    """Return the singular values and right vectors. Small values keep their relative accuracy."""
    if M.dtype.kind == "c":
        # SciPy has this method only for real matrices. As a real one, M has each value twice, with
        # the vectors z and i z. Pivoting picks an independent half of them.
        values, parts = _jacobi_svd(np.block([[M.real, -M.imag], [M.imag, M.real]]))
        real, imaginary = np.split(parts, 2)
        right, _, picked = qr(real + 1j * imaginary, pivoting=True)
        order = np.argsort(picked[: len(right)])
        return values[picked[order]], right[:, order]
    values, _, right, work, _, _ = lapack.dgejsv(M, joba=2, jobu=3, jobv=0, jobr=0, jobt=0, jobp=0)
    scale = work[0] / work[1]  # LAPACK returns the values divided by this.
    return values * scale, right


def _range_projector(C: Array, weights: Array) -> Array:
    """Return the projector onto the range of ``C`` in the norm with these weights on its rows.

    This is the method of Peters and Wilkinson: the factor ``L`` is well conditioned even if the
    weights span many orders of magnitude, so its normal equations are safe.
    """
    L, _ = lu(weights * C, permute_l=True)
    return np.asarray((L / weights) @ np.linalg.solve(L.conj().T @ L, (L * weights).conj().T))


class GramSchmidtVectors(ScaledVectors):
    """The given vectors, orthonormalised with the longest first. A dependent one becomes zero.

    The code never branches on a value, so it can be traced: masks of 0 and 1 make each choice.
    These vectors serve only the projection, so `unscaled` and the adjoint of `scaled` do not apply.

    Let the rows of ``G`` be the ``k`` given vectors, longest first, and the rows of ``t`` their
    targets. Each vector is a combination of the independent ones, so ``G = M G`` for a ``k x k``
    matrix ``M`` that is zero in the columns of the dependent ones. Targets that can hold therefore
    have the form ``M z``, and `scaled` first solves::

        minimise |M z - t|  over the z whose rows are zero for the dependent vectors

    It then converts ``z``, the targets of the independent vectors, into those of the orthonormal
    ones. ``z`` and ``t`` have the shape ``(..., k, m)`` for targets of length ``m``.
    """

    is_orthogonal_mixing = False

    def __init__(self, values: Array, space: HilbertSpace, library: Library, eps: float) -> None:
        super().__init__(values, space, library)
        xp, matmul = library.xp, library.matmul
        count = values.shape[0]
        eye = library.promote(np.eye(count))
        permutation = xp.take(eye, xp.argsort(-self.norm[:, 0]), axis=0)
        unit_vectors = matmul(permutation, self.vector / xp.sqrt(library.delta(self.square)))
        self._lengths = lengths = library.delta(matmul(permutation, self.norm))
        eps = max(eps, precision(dtype_of(values)))
        # This is wider than for `SingularVectors`, since rounding errors grow more than in the SVD.
        tolerance = math.sqrt(count) * (8 * eps + EPS * max(values.shape))
        Q, self._unit_to_basis, independent = _gram_schmidt(unit_vectors, eye, tolerance, library)
        dependent = 1 - independent

        # unit_vectors = L @ Q, and Q = _unit_to_basis @ unit_vectors. So the product of these two
        # matrices expresses each unit vector in terms of the independent unit vectors.
        L = xp.tril(matmul(unit_vectors, library.conj(Q).T))
        #: The given vectors, longest first, are ``factor @ vector``.
        self.factor: Array = lengths * L
        unit_combinations = matmul(L, self._unit_to_basis)
        # For the given vectors, entry (j, i) is multiplied by lengths[j] / lengths[i]. Above the
        # diagonal the entries are zero and that ratio might overflow, so 1 is used there.
        is_lower = library.promote(np.tri(count)) > 0
        length_ratios = xp.where(is_lower, lengths, lengths.T) / lengths.T
        M = independent * eye + dependent * unit_combinations * length_ratios
        # Solve the normal equations. A 1 on the diagonal of each zero column keeps its row of z at
        # zero. The permutation sorts the targets, which come in the user's order.
        M_adjoint = library.conj(M).T
        normal_matrix = matmul(M_adjoint, M) + dependent * eye
        #: The k x k matrix that takes the targets to ``z``.
        self._least_squares = xp.linalg.solve(normal_matrix, matmul(M_adjoint, permutation))
        self.vector, self.dual = Q, library.conj(Q)
        # Each row of Q has norm 1 or is zero, so its squared norm and the reciprocal of that both
        # equal the mask.
        self.square = self.inverse_square = self.nonzero = independent

    def scaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        matmul = self.library.matmul
        z = matmul(self._least_squares, margins)
        return matmul(self._unit_to_basis, z / self._lengths)


def _gram_schmidt(
    unit_vectors: Array, eye: Array, tolerance: float, library: Library
) -> tuple[Array, Array, Array]:
    """Return orthonormal rows ``Q``, the ``B`` with ``Q = B @ unit_vectors``, and a mask.

    The mask is a column with 1 for each vector that is independent of those before it. The other
    rows of ``Q`` and ``B`` are zero.
    """
    xp, matmul = library.xp, library.matmul
    Q, B, independent = 0 * unit_vectors, 0 * eye, 0 * eye[:, :1]
    for j in range(eye.shape[0]):
        q, b = unit_vectors[j : j + 1], eye[j : j + 1]
        for _ in range(2):  # The second pass restores the orthogonality that the first one loses.
            coefficients = matmul(q, library.conj(Q).T)
            q, b = q - matmul(coefficients, Q), b - matmul(coefficients, B)
        q_square, b_square = (library.real(xp.sum(library.conj(a) * a)) for a in (q, b))
        is_new = xp.astype(q_square > tolerance**2 * b_square, eye.dtype)
        # Arrays cannot be assigned to while they are traced, so row j is added as an outer product.
        row_mask = is_new * eye[:, j : j + 1]
        normalise = row_mask / xp.sqrt(q_square + (1 - is_new))
        Q, B, independent = Q + normalise * q, B + normalise * b, independent + row_mask
    return Q, B, independent


class SylvesterForm(ClosedForm):
    """The closed form when a side has `GramSchmidtVectors`. `onto_range` does not apply to it.

    Theorem 2.4 subtracts from ``y`` the fraction ``|f|² / (|e|² + |f|²)`` of its component along
    ``f``. Here that component is a ``k x l`` matrix ``c``, with ``c[j, i] = <f_i, y_j>``. Let
    ``L_e`` and ``L_f`` be the triangular matrices that combine the orthonormal vectors into the
    given ones. The fraction of ``c`` is then the solution ``Z`` of the Sylvester equation::

        L_e* L_e Z + Z L_f* L_f = c L_f* L_f

    For one vector on each side, ``L_e = |e|`` and ``L_f = |f|``, which gives the theorem again. The
    equation is solved in its Kronecker form, as a linear system in the ``k l`` entries of ``Z``.
    """

    def __init__(self, e: ScaledVectors, f: ScaledVectors) -> None:
        super().__init__(e, f)
        library = e.library
        xp, matmul = library.xp, library.matmul
        scale = library.power_of_two(xp.max(self.norms))
        eye_e, eye_f = library.promote(np.eye(len(e))), library.promote(np.eye(len(f)))
        L_e, L_f = _triangular_factor(e, eye_e) / scale, _triangular_factor(f, eye_f) / scale
        e_term = _kron(matmul(self.conj(L_e).T, L_e), eye_f, library)
        f_term = _kron(eye_e, matmul(L_f.T, self.conj(L_f)), library)  # It acts on the right.
        # Scale the system to a unit diagonal. Where both vectors are zero, put a 1 on it.
        diagonal = library.real(xp.linalg.diagonal(e_term + f_term))[:, None]
        d = xp.sqrt(library.delta(diagonal))
        padding = (1 - library.is_nonzero(diagonal)) * _kron(eye_e, eye_f, library)
        system = (e_term + f_term) / d / d.T + padding
        self._f_ratio = xp.linalg.solve(system, f_term / d) / d

    def _times_f_ratio(self, c: Array) -> Array:
        """Return the solution ``Z`` for ``c``, which generalises ``c |f|² / (|e|² + |f|²)``."""
        library = self.e.library
        column = library.xp.reshape(c, (*c.shape[:-2], -1, 1))
        return library.promote(library.xp.reshape(library.matmul(self._f_ratio, column), c.shape))

    def pinv(self, y: Array, x: Array) -> Pair:
        e, f = self.e, self.f
        row_total, col_total = f.inner(y), e.inner(x)
        along_f = self._times_f_ratio(row_total)
        # The two ratios add up to 1.
        along_e = col_total - self.conj(self._times_f_ratio(self.conj(col_total).mT)).mT
        v = (y - f.times(along_f * f.inverse_square.T)) * self.inv_e2
        u = (x - e.times(along_e * e.inverse_square.T)) * self.inv_f2
        return v, u


def _triangular_factor(vectors: ScaledVectors, eye: Array) -> Array:
    """Return ``L_e`` or ``L_f``. For vectors that are orthogonal already, it is diagonal."""
    if isinstance(vectors, GramSchmidtVectors):
        return vectors.factor
    diagonal: Array = vectors.norm * eye
    return diagonal


def _kron(a: Array, b: Array, library: Library) -> Array:
    """Return the Kronecker product of two square matrices, which the array API standard lacks."""
    size = a.shape[0] * b.shape[0]
    return library.promote(library.xp.reshape(a[:, None, :, None] * b[:, None], (size, size)))
