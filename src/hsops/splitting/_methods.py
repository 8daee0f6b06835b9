"""The three splitting methods, as section 4 of the paper writes them, and Dykstra's in general.

Each takes the projections onto two sets A and B, and a start. It yields, without end, its point
in the first set, that point's gap to the second, and whatever else must vanish before it may stop.
"""

from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias, TypeVar

from hsops._arrays import Array
from hsops.operators._operator import HSOperator
from hsops.spaces._vector import Vector

Method: TypeAlias = Literal["douglas_rachford", "alternating_projections", "dykstra"]
Point = TypeVar("Point", Array, Vector, HSOperator)
Projection: TypeAlias = Callable[[Point], Point]
Iterates: TypeAlias = Iterator[tuple[Point, ...]]


def douglas_rachford(PA: Projection[Point], PB: Projection[Point], T: Point) -> Iterates[Point]:
    """Reflect in one set and then in the other, and go half way there."""
    while True:
        A = PA(T)
        yield A, A - PB(A)
        T = T - A + PB(2 * A - T)


def alternating_projections(
    PA: Projection[Point], PB: Projection[Point], T: Point
) -> Iterates[Point]:
    """Project onto each set in turn."""
    while True:
        A = PA(T)
        T = PB(A)
        yield A, A - T


def dykstra_affine(PA: Projection[Point], PB: Projection[Point], T: Point) -> Iterates[Point]:
    """Dykstra's method for an affine second set. That needs no correction, and the gap decides."""
    R = 0 * T
    while True:
        A = PA(T + R)
        R, T = T + R - A, PB(A)
        yield A, A - T


def dykstra(PA: Projection[Point], PB: Projection[Point], T: Point) -> Iterates[Point]:
    """Dykstra's method for any two convex sets. It is done when neither correction changes."""
    R = Q = 0 * T
    while True:
        A = PA(T + R)
        B = PB(A + Q)
        yield A, A - PB(A), T - A, A - B
        R, Q, T = T + R - A, A + Q - B, B
