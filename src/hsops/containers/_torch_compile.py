"""A call that ``torch.compile`` leaves alone. Importing this loads the compiler, which is slow."""

from collections.abc import Callable

import torch


@torch.compiler.disable(  # type: ignore[untyped-decorator]
    reason="hsops checks and solves in NumPy, between two graphs. Do not pass fullgraph=True."
)
def call_eagerly(function: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    """Return ``function(*args, **kwargs)``."""
    return function(*args, **kwargs)
