"""Compiled loops of the dual solver and of the flows. They know nothing of spaces."""
