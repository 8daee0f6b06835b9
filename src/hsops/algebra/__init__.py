"""The forms in which an operator is held, the rules that combine them, and their norms."""
