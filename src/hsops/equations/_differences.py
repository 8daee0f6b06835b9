"""Measures of the difference between a result on coarse spaces and the same result on fine ones."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, norms
from hsops.algebra._form import Form
from hsops.algebra._rules import without_multiplier
from hsops.kernels._accuracy import Difference
from hsops.spaces._product import summands_of
from hsops.spaces._space import HilbertSpace, rule_of, transfer


def relative_size(rows: Array, scales: Array, space: HilbertSpace) -> Difference:
    """Measure some functions relative to a scale for each, both in norm and node by node."""
    relative = rows / np.where(scales > 0, scales, 1)[:, None]
    error = norms(space.whitened(relative)).max(initial=0)
    return Difference(float(error), np.abs(relative).max(axis=0, initial=0))


def compare_functions(
    coarse: Array,
    coarse_space: HilbertSpace,
    fine: Array,
    fine_space: HilbertSpace,
    min_scales: Array | float = 0.0,
) -> Difference:
    """Compare rows of values in two spaces, relative to their norms or to larger ``min_scales``."""
    scales = np.maximum(norms(coarse_space.whitened(coarse)), norms(fine_space.whitened(fine)))
    changes = fine - transfer(coarse, coarse_space, fine_space)
    return relative_size(changes, np.maximum(scales, min_scales), fine_space)


def probe_functions(T: Form) -> Array:
    """Return the values of two functions on which to test an inverse of ``T``.

    No discretised inverse is accurate for every function. These are a polynomial of degree 1, and
    an approximation to the leading singular function of the kernel.
    """
    X = T.domain
    line = rule_of(X).probe() * np.concatenate([_linear_function(Z) for Z in summands_of(X)])

    H = without_multiplier(T)
    x = np.random.default_rng(0).standard_normal(X.dim)
    for _ in range(3):  # The power method.
        x = _normalised(H.on_coords(_normalised(x)))
        x = H.adjoint_on_coords(x)
    return np.array([line, X.unwhitened(_normalised(x))])


def _linear_function(space: HilbertSpace) -> Array:
    """Return the values of a polynomial of degree 1, whose mean is 1."""
    rule = rule_of(space)
    t = rule.nodes.reshape(space.dim, -1).sum(axis=1)
    t = t - np.average(t, weights=rule.weights)
    deviation = np.sqrt(np.average(t**2, weights=rule.weights)) or 1
    return np.asarray(1 + 0.6 * t / deviation)


def _normalised(x: Array) -> Array:
    return x / (norms(x) or 1)
