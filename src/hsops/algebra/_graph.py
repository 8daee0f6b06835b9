"""Ways through an expression that do not recurse, so that it may nest to any depth."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)
Result = TypeVar("Result")


def walk(root: Node, inputs: Callable[[Node], Iterable[Node]]) -> Iterator[Node]:
    """Yield all that goes into ``root``, each thing once and after its inputs."""
    seen, stack = {root}, [(root, iter(inputs(root)))]
    while stack:
        if (new := next((own for own in stack[-1][1] if own not in seen), None)) is None:
            yield stack.pop()[0]
        else:
            seen.add(new)
            stack.append((new, iter(inputs(new))))


def fold(
    root: Node,
    inputs: Callable[[Node], Iterable[Node]],
    step: Callable[[Node, list[Result]], Result],
) -> Result:
    """Evaluate ``step`` on all that goes into ``root``, from the results for its inputs."""
    results: dict[Node, Result] = {}
    for node in walk(root, inputs):
        results[node] = step(node, [results[own] for own in inputs(node)])
    return results[root]
