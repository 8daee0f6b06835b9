"""The loop that steps a method until each of its problems is done."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from hsops._arrays import Array, Shape
from hsops._checks import import_extra, require_memory
from hsops.balancing._solution import Solution, Stopping, figures


class Run(Protocol):
    """A method under way, on one problem or a stack."""

    #: The shape of the stack.
    shape: Shape

    def step(self, active: Array) -> tuple[Array, Array, Array]:
        """Step the active problems. Return gaps, the most that must vanish, and points' norms."""

    def point(self) -> Any:
        """Return the latest point of every problem."""

    def holds_zero(self) -> Array:
        """Tell for each problem whether zero lies in both sets."""


@dataclass(frozen=True)
class Options:
    """What the user asked of a run."""

    stopping: Stopping
    history: bool
    callback: Callable[[Solution], Any] | None
    progress: bool
    #: The scale is the norm of the point. If zero lies in both sets, it is no less than this share
    #: of the norm of the first point.
    start_share: float
    #: Puts a point into the user's container.
    rebuild: Callable[[Any], Any]

    def require_room(self, steps: int, problems: int) -> None:
        """Refuse a history that will not fit."""
        require_memory((steps + 1, problems), "Keep a history of fewer starts, or lower max_iter.")

    @contextmanager
    def meter(self, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
        """Yield a function that counts work done, on a progress bar if one was asked for."""
        if not self.progress:
            yield lambda _: None
            return
        with import_extra("tqdm.auto", "progress").tqdm(total=total, unit=unit) as bar:
            yield bar.update


def drive(run: Run, options: Options) -> Solution:
    """Step until every problem has converged, or the steps run out."""
    stopping, shape = options.stopping, run.shape
    active, iterations, residual = np.ones(shape, bool), np.zeros(shape, int), np.zeros(shape)
    history: list[Array] = []
    holds_zero = cache(run.holds_zero)

    def so_far(**more: Any) -> Solution:
        x = options.rebuild(run.point())
        return Solution(x=x, **figures(~active, iterations, residual), **more)

    with options.meter(stopping.max_iter, "it") as count:
        for k in range(stopping.max_iter + 1):
            gap, unsettled, size = run.step(active)
            residual, iterations[active] = np.where(active, gap, residual), k
            if k == 0:
                floor = options.start_share * size
            active &= ~stopping.accepts(unsettled, size)
            if (vanishing := active & stopping.accepts(unsettled, floor)).any():
                active &= ~(vanishing & holds_zero())
            if options.history:
                options.require_room(2 * k, residual.size)
                history.append(residual)
            if options.callback is not None:
                options.callback(so_far())
            count(min(k, 1))
            if not active.any():
                break
    return so_far(history=np.array(history) if options.history else None)
