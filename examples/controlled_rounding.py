"""Round a table of percentages so that it still adds up."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

T = 100 * np.random.default_rng(3).dirichlet(np.ones(20)).reshape(4, 5)

# The row totals are rounded first, to add up to 100. Those of the columns go with the cells.
rows = hs.nearest([T.sum(1)], rows=100, integer=True).x[0]
cols = hs.Totals(lower=np.floor(T.sum(0)), upper=np.ceil(T.sum(0)))
found = hs.nearest(T, rows=rows, cols=cols, lower=np.floor(T), upper=np.ceil(T), integer=True)
tables = {
    "exact": T,
    "each cell rounded": T.round(),
    "controlled": found.x,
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
