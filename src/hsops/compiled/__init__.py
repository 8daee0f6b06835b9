"""Numba loops on raw arrays. They know nothing of spaces."""
