cimport cython

from hsops.balancing._network._ascent cimport DualState
from hsops.balancing._network._graph cimport Graph, join_components
from hsops.balancing._network._newton cimport SemismoothNewton

@cython.final
cdef class BatchSolver:
    cdef Graph _graph
    cdef Py_ssize_t _rows, _columns
    cdef DualState _state
    cdef SemismoothNewton _newton
    cdef double _target_rounding, _data_rounding
    cdef double[::1] _prior, _variance, _lower, _upper, _least, _most, _imbalance, _block_scale
    cdef double[:, ::1] _sums
    cdef int[:, ::1] _ends
    cdef int[::1] _tail, _head, _blocks

    cdef _set_atol(self, const double[:] atol)
    cpdef solve(
        self,
        const double[:, :, :] prior,
        const double[:, :, :] variance,
        const double[:, :, :] lower,
        const double[:, :, :] upper,
        double[:, ::1] supply,
        double[:, ::1] flow,
        double[:, ::1] potentials,
        Py_ssize_t[::1] steps,
        Py_ssize_t max_steps,
    )
    cdef bint _solve_current(self, Py_ssize_t max_steps) except -1 nogil
    @cython.locals(supply=double)
    cdef bint _share_rounding_errors(self) noexcept nogil
    @cython.locals(movable=Py_ssize_t)
    cdef void _find_ranges_and_blocks(self) noexcept nogil
    cdef bint _broadcasts(self, const double[:, :, :] stack, Py_ssize_t count)
    @cython.locals(row_step=Py_ssize_t, column_step=Py_ssize_t)
    cdef void _copy_edges(
        self, const double[:, :, :] stack, Py_ssize_t problem, double[::1] out
    ) noexcept nogil

cdef _require_fit(bint fits)
