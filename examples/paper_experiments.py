"""Section 4 of Bauschke, Singh and Wang: three methods, real and integer, from random starts."""

import argparse
import warnings
from collections import Counter

import numpy as np

import hsops as hs

ROWS, COLS = np.array([32, 43, 33, 23]), np.array([24, 18, 37, 27, 25])
METHODS = {"DR": hs.douglas_rachford, "MAP": hs.alternating_projections, "Dyk": hs.dykstra}
STEPS, FEASIBLE, TIE, PAPER_STARTS = 250, 5e-7, 1e-15, 100_000

# The paper's counts for each outcome: by iterations, and by distance from the start.
PAPER_REAL = {
    "DR=MAP": (3, 0),
    "DR=MAP<Dyk": (21, 0),
    "DR<MAP": (21_205, 0),
    "MAP<DR": (2, 21_210),
    "DR<MAP=Dyk": (3, 0),
    "DR<MAP<Dyk": (78_708, 0),
    "DR<Dyk<MAP": (11, 0),
    "MAP<DR<Dyk": (47, 0),
    "Dyk<DR<MAP": (0, 11),
    "Dyk<MAP<DR": (0, 78_779),
}
PAPER_INTEGER = {
    "None": (11_694, 11_694),
    "DR": (19_468, 19_468),
    "MAP": (45, 45),  # The paper prints this row and the next the other way round.
    "Dyk": (25_380, 25_380),
    "DR=Dyk": (164, 0),
    "DR<Dyk": (41_822, 0),
    "MAP<DR": (73, 73),
    "MAP<Dyk": (69, 0),
    "Dyk<DR": (1_156, 43_142),
    "Dyk<MAP": (0, 69),
    "MAP<Dyk<DR": (1, 0),
    "MAP<DR<Dyk": (128, 0),
    "Dyk<MAP<DR": (0, 129),
}
PAPER_FOUND = {"DR": (62_812, 62_812), "MAP": (316, 314), "Dyk": (68_725, 50_496)}


def draw_starts(count, seed):
    return np.random.default_rng(seed).uniform(-100, 100, (count, 4, 5))


def solve(method, starts, integer, atol=FEASIBLE, **options):
    box = hs.Box(lower=0, upper=np.minimum.outer(ROWS, COLS), integer=integer)
    C = hs.MarginSet(rows=ROWS, cols=COLS)
    with warnings.catch_warnings(action="ignore", category=hs.ConvergenceWarning):
        return method(box, C, starts, max_iter=STEPS, atol=atol, rtol=0, **options)


def outcomes(solutions, scores):
    """Count the orders in which the methods that succeed come, such as "DR<MAP=Dyk"."""
    scores = np.where([s.converged for s in solutions.values()], scores, np.inf).T
    counts = Counter()
    for own in scores.tolist():
        ranked = sorted((score, k) for k, score in enumerate(own) if score < np.inf)
        groups = []
        for place, (score, k) in enumerate(ranked):
            if place and score - ranked[place - 1][0] <= TIE:
                groups[-1].append(k)
            else:
                groups.append([k])
        names = ("=".join(list(solutions)[k] for k in sorted(group)) for group in groups)
        counts["<".join(names) or "None"] += 1
    return counts


def orderings(solutions, starts):
    iterations = [s.iterations for s in solutions.values()]
    distances = [np.linalg.norm(s.x - starts, axis=(1, 2)) for s in solutions.values()]
    return outcomes(solutions, iterations), outcomes(solutions, distances)


def distinct(*solutions):
    return len({matrix.tobytes() for s in solutions for matrix in s.x[s.converged]})


def tables(starts):
    """Return the paper's three tables, each as {row: (first column, second column)}."""
    real, integer = (
        {name: solve(method, starts, whole) for name, method in METHODS.items()}
        for whole in (False, True)
    )
    ranked = [orderings(solutions, starts) for solutions in (real, integer)]
    ours = [{key: (a[key], b[key]) for key in a | b} for a, b in ranked]
    found = {name: (s.converged.sum(), distinct(s)) for name, s in integer.items()}
    feasible = {name: s.converged.sum() for name, s in real.items()}
    return (*ours, found), feasible, distinct(*integer.values())


def show(title, columns, ours, paper):
    print(f"\n{title}\n{'':<12}{columns[0]:>20}{columns[1]:>20}")
    print(f"{'':<12}" + f"{'paper':>11}{'hsops':>9}" * 2)
    for key in paper | ours:
        pairs = zip(paper.get(key, (0, 0)), ours.get(key, (0, 0)), strict=True)
        print(f"{key:<12}" + "".join(f"{theirs:>11,}{own:>9,}" for theirs, own in pairs))


def draw(starts, integer):
    import matplotlib.pyplot as plt

    from figures import save

    kind = "integer" if integer else "real"
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for name, method in METHODS.items():
        gaps = solve(method, starts, integer, atol=0, history=True).history
        summary = np.array([np.quantile(step, [0, 0.5, 1]) for step in gaps])
        summary = np.pad(summary, ((0, STEPS + 1 - len(gaps)), (0, 0)), "edge")
        least, median, most = np.maximum(summary.T, 1e-16)
        (line,) = ax.semilogy(median, label=name)
        ax.fill_between(range(STEPS + 1), least, most, color=line.get_color(), alpha=0.15, lw=0)
    ax.set(xlabel="iteration", ylabel="gap (zero is drawn at 1e-16)", xlim=(0, STEPS))
    ax.set_title(f"Median and range of the gap: {kind} entries, {len(starts):,} starts")
    ax.legend(loc="center right")
    save(figure, f"paper_{kind}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=PAPER_STARTS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    starts = draw_starts(arguments.starts, arguments.seed)
    (real, integer, found), feasible, in_all = tables(starts)
    print(f"{len(starts):,} starts; the paper has {PAPER_STARTS:,}.")
    show("Table 1: real entries", ("by iterations", "by distance"), real, PAPER_REAL)
    print("Feasible:", ", ".join(f"{name} {count:,}" for name, count in feasible.items()))
    show("Table 2: integer entries", ("by iterations", "by distance"), integer, PAPER_INTEGER)
    show("Table 3: integer solutions", ("found", "distinct"), found, PAPER_FOUND)
    shared = sum(own for _, own in found.values()) - in_all
    print(
        f"Distinct in all: {in_all:,} (paper: 113,622). Found by a second method too: {shared}.\n"
    )
    for whole in False, True:
        draw(starts, whole)
