cimport cython

from hsops.balancing._network._ascent cimport DualState
from hsops.balancing._network._graph cimport join_components
from hsops.balancing._network._laplacian cimport LaplacianSolver
from hsops.balancing._network._potentials cimport Potentials

cdef double inf, EPS, _BAND, _BAND_STEP, _UNEVEN
cdef Py_ssize_t _EXACT_UP_TO

@cython.final
cdef class SemismoothNewton:
    cdef DualState state
    cdef Potentials potentials
    cdef readonly Py_ssize_t steps
    cdef object _should_continue
    cdef LaplacianSolver _system
    cdef int[:, ::1] _labels
    cdef int[::1] _singletons, _groups, _components
    cdef double[:, ::1] _rows
    cdef double[::1] _tolerance, _share, _residual, _component_sums, _direction

    cdef void reset(self) noexcept nogil
    cdef bint _solve_into(
        self, const double[::1] prior, Py_ssize_t max_steps, double[::1] out
    ) except -1
    cdef int _improve_into(self, Py_ssize_t max_steps, bint sweep, double[::1] move) except -1
    cdef bint refine(self, const double[::1] prior, Py_ssize_t max_steps) except -1 nogil
    cdef bint _polish(self, double[::1] move, Py_ssize_t last_step) except -1 nogil
    @cython.locals(is_power_of_two=bint)
    cdef bint _iterate(self, double[::1] move, Py_ssize_t last_step, bint sweep) except -1 nogil
    cdef bint _continues(self, bint stuck) except -1 nogil
    @cython.locals(contracted=bint)
    cdef int _newton_steps(self, double[::1] move, double max_tolerance) except -1 nogil
    cdef (double, double) _variance_range(self, double above) noexcept nogil
    @cython.locals(count=Py_ssize_t)
    cdef Py_ssize_t _select_edges(self, const int[::1] groups, double least_variance) noexcept nogil
    cdef int _newton_step(
        self, const int[::1] groups, bint bipartite, double max_tolerance, double[::1] move
    ) except -1 nogil
    @cython.locals(worth_a_step=bint, any_left=bint)
    cdef bint _project_residual(self, const int[::1] groups, double max_tolerance) noexcept nogil
    cdef void _remove_component_totals(self) noexcept nogil
    @cython.locals(largest=double, per_scale=double, per_supply=double, per_tolerance=double)
    cdef (double, double) _assemble(self) noexcept nogil
    @cython.locals(length=double)
    cdef (double, double) _normalise_direction(self, const int[::1] groups) noexcept nogil
