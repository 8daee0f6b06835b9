"""The factorisations that an operator keeps from one call to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

from hsops.algebra._form import Form
from hsops.algebra._graph import walk

Factorisation = TypeVar("Factorisation")


class Factorisations:
    """Those of ``T``, and of the copies on other spaces that the check of accuracy has kept.

    A form cannot hold its own, since they refer back to it, and a cycle would keep large matrices
    alive until the next garbage collection.
    """

    def __init__(self, T: Form) -> None:
        self.T = T
        self._kept: dict[tuple[object, Form], object] = {}

    def of(self, kind: Callable[[Form], Factorisation], S: Form) -> Factorisation:
        """Return ``kind(S)``."""
        if (found := self._kept.get((kind, S))) is None:
            found = kind(S)
            if S in walk(self.T, lambda form: list(form.remade.values())):
                self._kept[kind, S] = found
        return cast(Factorisation, found)
