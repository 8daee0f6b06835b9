"""Whether targets can hold together, and what to say when they cannot."""

import math
from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np

from hsops._arrays import EPS, Array, Pair, first
from hsops._checks import require_choice
from hsops.containers._table import Table
from hsops.containers._targets import Targets
from hsops.errors import InconsistentMarginsError, InconsistentMarginsWarning, _warn
from hsops.margins._closed_form import ClosedForm

Policy: TypeAlias = Literal["warn", "raise", "reconcile"]
_POLICIES = get_args(Policy)


def require_policy(inconsistent: object) -> None:
    """Refuse an unknown value of ``inconsistent``."""
    require_choice(inconsistent, "inconsistent", _POLICIES)


def report(finding: str, inconsistent: str) -> None:
    """Warn of a conflict between targets, refuse it or pass over it, as the user chose."""
    if inconsistent == "raise":
        mend = 'Correct them, or pass inconsistent="reconcile" for the nearest that can hold.'
        raise InconsistentMarginsError(f"{finding} {mend}")
    if inconsistent == "warn":
        outcome = 'The nearest targets that can hold are used; inconsistent="reconcile" is silent.'
        _warn(f"{finding} {outcome}", InconsistentMarginsWarning)


@lru_cache(maxsize=256)
def rounding_level(eps: float, m: int, n: int) -> float:
    """Return how far apart, relative to their terms, rounding can put two totals of margins."""
    # The first term allows for targets that were themselves summed, in their own dtype.
    return eps * (1 + math.sqrt(max(m, n) / min(m, n)) / 2) + 4 * EPS * math.log2(2 * (m + n))


def two_numbers(a: complex, b: complex) -> tuple[str, str]:
    """Write two numbers with enough digits to tell them apart."""
    digits = 12 if f"{a:.12g}" != f"{b:.12g}" else 17
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def totals_disagree(rows: complex, cols: complex, targets: Targets, where: str = "") -> str:
    """Say that the two totals differ."""
    plain = targets.arguments.e is None and targets.arguments.f is None
    a, b = two_numbers(rows, cols)
    totals = f"rows add up to {a} but cols to {b}"
    if not plain:
        totals = f"<f, rows> is {a} but <e, cols> is {b}"
    hint = "".join(axis.total_hint() for axis in targets.layout.axes[-2:])
    return f"The targets disagree{where}: {totals}, a gap of {abs(rows - cols):.3g}.{hint}"


def in_the_stack(faulty: Array, targets: Targets) -> str:
    """Say which problems of a stack are meant."""
    if not faulty.ndim:
        return ""
    place = targets.layout.locator(range(-len(targets.layout.axes), -2))(first(faulty))
    return f" in {np.count_nonzero(faulty)} of {faulty.size} problems, first at {place}"


def beside_zero(targets: Targets) -> str | None:
    """Say so if a non-zero target stands beside a zero ``e`` or ``f``."""
    for name, target, letter, direction in (
        ("rows", targets.rows, "e", targets.e),
        ("cols", targets.cols, "f", targets.f),
    ):
        if not direction.any() and target.any():
            found = target[first(target != 0)]
            return f"{letter} is zero, so {name} can only be zero, but it holds {found:.12g}."
    return None


def conflict(A: ClosedForm, b: Pair, targets: Targets, table: Table | None) -> str | None:
    """Describe the conflict between the targets, if there is one. ``b`` is their scaled form."""
    if not (A.e.present and A.f.present):
        return beside_zero(targets)
    (s, r), level = b, rounding_level(targets.eps, A.Y.dim, A.X.dim)
    rows, cols = A.f.inner(s), A.e.inner(r).mT
    if not np.count_nonzero(abs(rows - cols) > level * abs(rows)):
        return None
    # In doubt, sum in pairs, whose rounding is what the level allows for.
    terms = s * A.f.dual, r * A.e.dual
    rows, cols = np.broadcast_arrays(*(t.sum(axis=(-2, -1)) for t in terms))
    size = sum(np.abs(t).sum(axis=(-2, -1)) for t in terms)
    gap = np.abs(rows - cols)
    faulty = gap > level * size
    if faulty.any() and table is not None:
        lengths = np.sqrt(A.e.square * A.f.square).item()
        faulty = faulty & ~(gap <= 8 * table.noise(targets.eps) * lengths)
        rows, cols = (np.broadcast_to(total, faulty.shape) for total in (rows, cols))
    if not faulty.any():
        return None
    k = first(faulty)
    totals = [total[k].item() * A.e.scale.item() * A.f.scale.item() for total in (rows, cols)]
    return totals_disagree(totals[0], totals[1], targets, in_the_stack(faulty, targets))
