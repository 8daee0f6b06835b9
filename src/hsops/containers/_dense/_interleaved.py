"""The two loops of the projection for complex numbers, by way of the real ones in `_loops`.

A complex ``m x n`` matrix is in memory a real ``m x 2n`` one, whose real and imaginary parts are
interleaved. Multiplying by ``a + b i`` is then ``a`` times one real row plus ``b`` times another.
So a complex pass is a real pass with twice the vectors, and still reads the matrix once.
"""

import numpy as np

from hsops._arrays import Array
from hsops.containers._dense import _loops


def add_margins(T: Array, e: Array, f: Array, y: Array, x: Array) -> None:
    """Do as `_loops.add_margins`. ``y`` and ``x`` are complex if any of the other three is."""
    if y.dtype.kind != "c":
        _loops.add_margins(T, e, f, y, x)
        return
    if T.dtype.kind == "c":
        # The real part of t e is the dot product of the floats of t and of conj(e).
        T, e_rows = _as_floats(T), _as_floats(np.concatenate([e.conj(), 1j * e.conj()]))
    else:
        e_rows = np.concatenate([e.real, e.imag])
    f_rows = _parts(f)
    y_parts, x_parts = np.zeros((len(e_rows), len(T))), np.zeros((len(f_rows), T.shape[1]))
    _loops.add_margins(T, e_rows, f_rows, y_parts, x_parts)
    y += _joined(y_parts, len(y))
    x += _joined(x_parts if x_parts.shape[1] == x.shape[1] else x_parts.view(complex), len(x))


def subtract_product(T: Array, left: Array, right: Array, out: Array, streaming: bool) -> None:
    """Do as `_loops.subtract_product`. If ``T`` and ``out`` are real, so are the other two."""
    if T.dtype.kind == "c":
        if left.dtype.kind == "c":
            left, right = _parts(left), np.concatenate([right, 1j * right])
        T, out, right = _as_floats(T), _as_floats(out), _as_floats(right.astype(complex, order="C"))
    _loops.subtract_product(T, left, right, out, streaming)


def _as_floats(a: Array) -> Array:
    """View a complex array with contiguous rows as a real one with rows twice as long."""
    return a.view(a.real.dtype)


def _parts(rows: Array) -> Array:
    """Return the real parts of some rows, and below them the imaginary parts if they have any."""
    return np.concatenate([rows.real, rows.imag]) if rows.dtype.kind == "c" else rows


def _joined(parts: Array, count: int) -> Array:
    """Undo `_parts` for ``count`` rows."""
    return parts if len(parts) == count else np.asarray(parts[:count] + 1j * parts[count:])
