"""Round a table of percentages so that it still adds up."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

T = 100 * np.random.default_rng(3).dirichlet(np.ones(20)).reshape(4, 5)


def rounded(M, **totals):
    return hs.nearest(M, **totals, lower=np.floor(M), upper=np.ceil(M), integer=True).x


# First the totals, as tables of one row that add up to 100, and then the cells.
rows, cols = (rounded(T.sum(axis)[None], rows=100)[0] for axis in (1, 0))
tables = {
    "exact": T,
    "each cell rounded": T.round(),
    "controlled": rounded(T, rows=rows, cols=cols),
}

figure, panels = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
for (name, M), ax in zip(tables.items(), panels, strict=True):
    print(f"{name}: the cells add up to {M.sum():.0f}")
    full = np.block([[M, M.sum(1, keepdims=True)], [M.sum(0), M.sum()]])
    ax.imshow(np.pad(T * 0, (0, 1), constant_values=1), cmap="Blues", vmax=5, aspect="auto")
    for (i, j), value in np.ndenumerate(full):
        ax.text(j, i, f"{value:.{int(M is T)}f}", ha="center", va="center")
    ax.set(title=name, xticks=[], yticks=[])
save(figure, "controlled_rounding")
