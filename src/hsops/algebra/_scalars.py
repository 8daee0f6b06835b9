"""Arithmetic on numbers that may be real or complex. Real input gives a real result."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, as_double


def number(value: ArrayLike) -> complex:
    """Return one NumPy number as a Python float, or as a Python complex if it is complex."""
    result: complex = as_double(np.asarray(value)).item()
    return result


def phases(z: ArrayLike) -> Array:
    """Return ``z / |z|``, and 1 where ``z`` is zero. For a real number, that is its sign."""
    z = np.asarray(z)
    nonzero = np.where(z == 0, 1.0, z)
    if z.dtype.kind != "c":
        return np.asarray(np.sign(nonzero))
    # A complex division would overflow for a subnormal modulus.
    moduli = np.abs(nonzero)
    return np.asarray(nonzero.real / moduli + 1j * (nonzero.imag / moduli))


def accurate_sum(terms: Iterable[complex]) -> complex:
    """Return a sum that is rounded only once, like ``math.fsum``."""
    values = np.array(list(terms))
    real_part = math.fsum(values.real)
    return complex(real_part, math.fsum(values.imag)) if values.dtype.kind == "c" else real_part


def times(coefficient: complex, operator: str) -> str:
    """Describe a multiple of an operator."""
    if coefficient == 1:
        return operator
    if not coefficient.imag:
        return f"{coefficient.real:g} {operator}"
    text = f"({coefficient:g})" if coefficient.real else f"{coefficient.imag:g}j"
    return f"{text} {operator}"
