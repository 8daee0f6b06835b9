"""Compiled passes over dense arrays. They know nothing of spaces."""
