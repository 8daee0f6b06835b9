"""Update a simulated table of counts to new totals, and see why variance matters."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

rng = np.random.default_rng(0)
rate = 200 * np.outer(*rng.lognormal(0, 1.1, (2, 40))) * rng.lognormal(0, 0.7, (40, 40))
old = rng.poisson(rate)
new = rng.poisson(rate * np.outer(*rng.lognormal(0, 0.15, (2, 40))))
totals = {"rows": new.sum(axis=1), "cols": new.sum(axis=0)}

estimates = {
    "no update": old,
    "project": hs.project(old, **totals),
    "nearest, variance=old": hs.nearest(old, **totals, variance=old, lower=0).x,
    "rescale (RAS)": hs.rescale(old, **totals).x,
}

figure, panels = plt.subplots(1, 4, figsize=(13, 3.6), sharey=True, layout="constrained")
for (name, X), ax in zip(estimates.items(), panels, strict=True):
    title = f"{name}\nerror {np.abs(X - new).sum() / new.sum():.1%}, {(X < 0).sum()} negative cells"
    print(title.replace("\n", ": "))
    ax.plot(new.ravel(), X.ravel(), ".", markersize=2)
    ax.set(title=title, xlabel="true count", xscale="symlog", yscale="symlog")
panels[0].set_ylabel("estimate")
save(figure, "update_counts")
