"""What the check of accuracy needs to know of a result, and what it can say of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._recipe import CannotRemake

Result = TypeVar("Result")

#: Without ``tol``, a result is accurate if the nodes cause a relative error below this.
THRESHOLD = 1e-3
MORE_NODES = "Build the operator on more nodes, with breaks where a function is not smooth."


class Accuracy(Enum):
    """What is known of a result."""

    ACCURATE = auto()
    INACCURATE = auto()
    UNKNOWN = auto()


class Outcome(NamedTuple):
    """A verdict on one source of error. Unless it is accurate, the message says what to do."""

    accuracy: Accuracy = Accuracy.ACCURATE
    message: str = ""


class Difference(NamedTuple):
    """How far two results are apart, relatively, and if known, at each node of the finer domain."""

    error: float
    at_nodes: Array | None = None


class AlgebraEstimate(NamedTuple):
    """The relative error of the linear algebra, or NaN, and what to say if it exceeds a limit."""

    error: float = 0.0
    limit: float = np.inf
    message: str = ""


class Computation(ABC, Generic[Result]):
    """A result of some operators, which can be computed on any spaces."""

    #: The public method.
    name: str
    #: What to do about too few nodes.
    advice = "Pass tol, and the spaces are refined until the answer converges."
    #: The fewest nodes on which the result exists.
    min_nodes = 1
    #: The most nodes that refinement may use, within the limits that hold for all.
    max_nodes = np.inf
    #: If the result is an integral that is refined unasked: the error at which it must warn.
    warn_above: float | None = None

    @abstractmethod
    def compute(self, *forms: Form) -> Result:
        """Return the result for the discretised operators."""

    @abstractmethod
    def difference(self, coarse: Result, fine: Result) -> Difference:
        """Compare the results on two sets of spaces."""

    def coarse_error(self, coarse: Result, fine: Result) -> float:
        """Return the difference in what the user gets, if that is less than `difference`."""
        return self.difference(coarse, fine).error

    def condition(self, result: Result) -> float:
        """Return by how much relative errors in the operators may grow in the result."""
        return np.inf

    def algebra_error(self, result: Result) -> AlgebraEstimate:
        """Return how far the result is from the exact one for the discretised operators."""
        return AlgebraEstimate()

    def validate(self, result: Result) -> None:
        """Raise an error if the result that would be returned does not exist."""


def unknown(name: str, reason: Exception) -> Outcome:
    """Return the outcome of a result that could not be computed on other spaces."""
    cause = (
        str(reason) if isinstance(reason, CannotRemake) else f"it failed on other nodes: {reason}"
    )
    message = f"The accuracy of {name} is unknown, since {cause.rstrip('.')}. {MORE_NODES}"
    return Outcome(Accuracy.UNKNOWN, message)
