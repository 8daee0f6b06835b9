"""Constraints on the entries: the splitting methods, and the exact projection."""
