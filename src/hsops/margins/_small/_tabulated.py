"""The projection of one tiny matrix as two small products, since NumPy's cost is for each call."""

from __future__ import annotations

import math

import numpy as np

from hsops._arrays import Array, Pair
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._dense._products import outer
from hsops.containers._layout import Layout
from hsops.containers._table import Term
from hsops.margins._closed_form import ClosedForm

#: The most entries in the matrix of ``A``.
MOST = 2**11


class Tabulated:
    """The matrices of ``A`` and its pseudoinverse, read off the closed form."""

    def __init__(self, A: ClosedForm, targets: Pair) -> None:
        self._shape = m, n = A.Y.dim, A.X.dim
        cells = np.eye(m * n).reshape(-1, m, n)
        margins = ArrayTable(cells, Layout.of(cells.shape)).margins(A.e, A.f)
        self._A = np.hstack([own.reshape(m * n, -1) for own in margins]).T.copy()
        self._targets = np.concatenate(targets, axis=None)
        y, x = np.hsplit(np.eye(len(self._A)), [targets[0].size])
        v, u = A.pinv(y.reshape(len(y), -1, m), x.reshape(len(x), -1, n))
        self._pinv = outer(*Term(v, A.e, A.f, u).factors()).reshape(len(v), -1).T.copy()

    def __call__(self, T: object) -> Array | None:
        """Return the projection, or None if T is anything but the plain case."""
        if type(T) is not np.ndarray or T.shape != self._shape or T.dtype.char != "d":
            return None
        t = T.ravel()
        if not np.vdot(t, t) < math.inf:
            return None
        residual = self._A.dot(t)
        residual -= self._targets
        result: Array = T - self._pinv.dot(residual).reshape(self._shape)
        return result
