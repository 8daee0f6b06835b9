"""The closed form for a small matrix as tables, since NumPy's cost is for each call."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import cast

import numpy as np

from hsops._arrays import Array, Pair, squares
from hsops.containers._dense._products import outer
from hsops.margins._closed_form import ClosedForm

_LONGEST = 160  # Beyond this, the tables are dearer than the calls that they save.
_WHOLE = 2**14  # The most entries for which the whole matrix of ``A`` is kept.


class _Tables:
    """The matrices that take ``y`` to ``v`` and ``x`` to ``u``, read off the closed form."""

    def __init__(self, A: ClosedForm) -> None:
        (e,), (f,), eye_m, eye_n = A.e.vector, A.f.vector, np.eye(A.Y.dim), np.eye(A.X.dim)
        v, u = (own[:, 0] for own in A.pinv(eye_m[:, None], eye_n[:, None]))
        self._sides: tuple[Array, ...] = v, u, e[None], f[None]
        self._whole: list[Array] = []
        if len(e) * len(f) * (len(e) + len(f)) <= _WHOLE:
            self._whole = [
                np.concatenate((y[:, :, None] * e, f[:, None] * x[:, None])).reshape(
                    len(y) + len(x), -1
                )
                for y, x in ((eye_m, eye_n), (v, u))
            ]

    def project(self, b: Array, T: Array) -> Array | None:
        """Return the projection, or None if T is not float64, or might leave the float range."""
        if T.dtype.char != "d" or not squares(T) < math.inf:
            return None
        if self._whole:
            A, pinv = self._whole
            result = T - (A.dot(T.ravel()) - b).dot(pinv).reshape(T.shape)
        else:
            (to_v, to_u, e, f), m = self._sides, len(T)
            v, u = (e.dot(T.T) - b[None, :m]).dot(to_v), (f.dot(T) - b[None, m:]).dot(to_u)
            result = np.subtract(T, term := outer(v, e, f, u), term)
        return cast(Array, result)


_tables = lru_cache(maxsize=16)(_Tables)


def tabulated(A: ClosedForm, targets: Pair) -> Callable[[Array], Array | None] | None:
    """Return the projection of one matrix onto one pair of targets, if tables suit it."""
    if not (A.Y.dim <= _LONGEST >= A.X.dim and A.plain and A.norms.size == 1):
        return None
    b = np.concatenate(targets, axis=None)
    return partial(_tables(A).project, b) if b.dtype.char == "d" and squares(b) < math.inf else None
