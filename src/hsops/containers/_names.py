"""Pairing by name first and by position second, for the axes of a table and the levels of one."""

from collections.abc import Hashable, Sequence, Set


def pair_off(given: Sequence[Set[Hashable]], wanted: Sequence[Set[Hashable]]) -> list[int | None]:
    """Return for each of ``given`` the one of ``wanted`` with which it shares the most names.

    It is None if there is no such one, or if there is a tie for it on either side.
    """
    shared = [[len(own & other) for other in wanted] for own in given]
    best = [_sole_maximum(counts) for counts in shared]
    return [
        k if k is not None and _sole_maximum([counts[k] for counts in shared]) == i else None
        for i, k in enumerate(best)
    ]


def _sole_maximum(counts: list[int]) -> int | None:
    most = max(counts, default=0)
    return counts.index(most) if most and counts.count(most) == 1 else None


def fill(found: Sequence[int | None], count: int) -> list[int]:
    """Give whatever found no partner the last of the ``count`` places that are free, in order."""
    free = [k for k in range(count) if k not in found]
    return [free.pop() if k is None else k for k in reversed(found)][::-1]
