cimport cython
from libc.math cimport sqrt

from hsops.balancing._pcg cimport ConjugateGradients, DiagonalMap, LinearMap

ctypedef const double[::1] Vector

cdef Py_ssize_t MAX_STEPS
cdef double _WEAK_SHARE

cdef class Laplacian(LinearMap):
    cdef int[::1] tail, head
    cdef double[::1] weight
    cdef Py_ssize_t count
    cdef int apply(self, const double[::1] x, double[::1] out) except -1 nogil

cdef class SchurComplement(LinearMap):
    cdef Laplacian _laplacian
    cdef DiagonalMap _jacobi
    cdef double[::1] _at_tails
    cdef int apply(self, const double[::1] x, double[::1] out) except -1 nogil
    cdef void _average_heads(self, const double[::1] x) noexcept nogil
    cdef bint solve(
        self, ConjugateGradients cg, const double[::1] rhs, double tolerance, Py_ssize_t max_steps
    ) except -1 nogil
    cdef void _invert_degrees(self) noexcept nogil

@cython.final
cdef class LaplacianSolver:
    cdef Laplacian matrix
    cdef double[::1] rhs
    cdef ConjugateGradients cg
    cdef SchurComplement _schur
    cdef bint _ill_conditioned
    cdef double _weak_share
    cdef void reset(self) noexcept nogil
    cdef int solve(self, bint bipartite, double forcing) except -1 nogil

@cython.locals(b=Vector, tolerance=double)
cpdef tuple schur_pcg(tail, head, weight, rhs, residual_weights, forcing, Py_ssize_t max_steps)

cdef double _weighted_norm(const double[::1] x, const double[::1] weights) noexcept nogil
