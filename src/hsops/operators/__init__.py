"""The public operators, and the space that the Hilbert-Schmidt ones form."""

from hsops.operators import _kinds  # noqa: F401  Any sum or product may turn out to be one of these.
