"""Hilbert-Schmidt operators, and the space that they form."""
