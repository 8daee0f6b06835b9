"""Equations, spectra and determinants of operators."""

from hsops.equations import _resolvent as _resolvent  # It registers the kernel of an inverse.
