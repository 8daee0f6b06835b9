"""The interface on which the algebra is built.

A form is one way to hold an operator. It knows how to act, and little else. Whatever more can be
asked of it is a function with a default that needs only the action, and a shorter way for each
form that has one. Forms check nothing: that is done by the public classes, which each hold one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from hsops._arrays import EPS, Array
from hsops.spaces._space import HilbertSpace

if TYPE_CHECKING:
    from hsops.algebra._recipe import Recipe


class Form(ABC):
    """A linear map between the values of two spaces."""

    #: How many entries its largest dense matrix has.
    stored = 0
    #: The function ``g`` for which ``T`` is ``u -> g u`` plus a Hilbert-Schmidt operator. It is
    #: None if ``T`` is Hilbert-Schmidt itself, and NaN if nothing is known.
    multiplier: Array | None = None
    #: Whether its kernel was declared not smooth on the diagonal.
    split = False
    #: How many integrals, split at such a diagonal, lie inside one another in its kernel.
    nesting = 0
    #: Whether the same steps on finer spaces would give another operator.
    approximate = False
    #: The rounding level of the coarsest matrix that went into it, whatever it is held in now.
    precision = EPS
    #: How its values came from other operators, if those were approximate.
    recipe: Recipe | None = None

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        self.domain, self.codomain = domain, codomain
        self.shape = codomain.dim, domain.dim
        #: The same operator on other spaces, kept so that the next check of accuracy is quick.
        self.remade: dict[Hashable, Form] = {}

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return new values of the images of the vectors that lie along the last axis."""

    @abstractmethod
    def apply_adjoint(self, y: Array) -> Array:
        """Do the same for the adjoint."""

    def on_coords(self, c: Array) -> Array:
        """Apply the matrix that the operator has in orthonormal coordinates."""
        return self.codomain.whitened(self.apply(self.domain.unwhitened(c)))

    def adjoint_on_coords(self, c: Array) -> Array:
        """Apply its transpose."""
        return self.domain.whitened(self.apply_adjoint(self.codomain.unwhitened(c)))

    @property
    def dense(self) -> bool:
        """Whether a dense matrix costs no more than what is already held."""
        return self.shape[0] * self.shape[1] <= self.stored

    @property
    def opaque(self) -> bool:
        """Whether nothing is known of its multiplier."""
        return self.multiplier is not None and bool(np.isnan(self.multiplier).any())

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"remade": {}}

    def __str__(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"<{self}: {self.domain!r} -> {self.codomain!r}>"
