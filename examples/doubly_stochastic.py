"""The nearest matrix whose sums are all 1: with any signs, and with none negative."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

points = np.sort(np.random.default_rng(0).random(14))
T = np.exp(-np.abs(points[:, None] - points) / 0.2)
signed = hs.project(T, rows=1, cols=1)
found = hs.nearest(T, rows=1, cols=1, lower=0)
print(f"project leaves {(signed < 0).sum()} negative cells; nearest gives {found}")

figure = plt.figure(figsize=(14, 4.4), layout="constrained")
panels = {"T": T, "hs.project(T, rows=1, cols=1)": signed, "hs.nearest(..., lower=0)": found.x}
for (title, M), panel in zip(panels.items(), figure.subfigures(1, 3), strict=True):
    hs.plot.margins(M, rows=1, cols=1, figure=panel).suptitle(title)
save(figure, "doubly_stochastic")
