"""An operator, or its pseudoinverse, from as many singular triplets as matter."""

from __future__ import annotations

from functools import partial

import numpy as np

from hsops._arrays import norm
from hsops._checks import require_memory
from hsops.algebra._form import Form
from hsops.algebra._krylov import is_small, without
from hsops.algebra._rules import remember
from hsops.algebra._stored import Factors
from hsops.algebra._svd import Triplets, leading
from hsops.equations._least_squares import default_cutoff

_PROBES = 16


def compress(T: Form, rtol: float) -> Form:
    """Return the fewest terms that are within ``rtol`` of ``T``, in both of its norms."""
    svd, rest = _down_to(T, rtol / 4)
    shares = np.append(svd.values, rest) / (svd.values[0] or 1.0)
    tails = np.sqrt(np.cumsum(shares[::-1] ** 2))[::-1]
    rank = np.count_nonzero((shares[:-1] > rtol) | (tails[:-1] > rtol * tails[0]))
    result = svd.first(int(rank)).as_factors(T.domain, T.codomain)
    return remember(result, partial(compress, rtol=rtol), T)


def pseudoinverse(T: Form, rtol: float | None) -> Form:
    """Invert the singular values above ``rtol`` times the largest."""
    cutoff = default_cutoff(T) if rtol is None else rtol
    svd = _down_to(T, cutoff)[0]
    left, values, right = svd.above(cutoff * svd.values[0])
    result = Triplets(right, 1 / values, left).as_factors(T.codomain, T.domain)
    return remember(result, partial(pseudoinverse, rtol=rtol), T)


def _down_to(T: Form, rtol: float) -> tuple[Triplets, float]:
    """Return triplets until the rest is small, and an estimate of its Hilbert-Schmidt norm."""
    most, k = min(T.shape), 8
    if isinstance(T, Factors):
        return leading(T, min(max(T.rank, 1), most)), 0.0
    probes = np.random.default_rng(0).standard_normal((_PROBES, T.shape[1]))
    while not is_small(most, k, T.dense):
        require_memory((4 * k, sum(T.shape)), "The operator is not of low rank; raise rtol.")
        svd = leading(T, k)
        # The probes give it only roughly, so err on the large side.
        rest = 1.5 * norm(T.on_coords(without(probes, svd.right))) / _PROBES**0.5
        if rest <= max(rtol, default_cutoff(T)) * svd.values[0]:
            return svd, rest
        k *= 2
    return leading(T, most), 0.0
