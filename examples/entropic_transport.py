"""Entropic transport between two densities, down to where exp(-cost / eps) underflows."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

t = np.linspace(0, 1, 200)
source = np.exp(-((t - 0.25) ** 2) / 0.01) + np.exp(-((t - 0.7) ** 2) / 0.02) + 0.05
target = np.exp(-((t - 0.55) ** 2) / 0.05)
source, target, cost = source / source.sum(), target / target.sum(), (t[:, None] - t) ** 2

figure, panels = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
for eps, ax in zip((1e-1, 1e-2, 1e-3, 1e-5), panels, strict=True):
    found = hs.rescale(-cost / eps, rows=source, cols=target, log=True)
    title = f"eps {eps:g}: cost {(cost * found.x).sum():.4f}"
    print(f"{title}, margins off by {found.residual:.0e} after {found.iterations} steps")
    ax.imshow(np.sqrt(found.x), cmap="Blues", origin="lower", extent=(0, 1, 0, 1))
    ax.set(title=title, xlabel="to")
panels[0].set_ylabel("from")

# On a line, the cheapest plan pairs equal quantiles.
levels = np.linspace(0, 1, 10**5, endpoint=False)
here, there = (t[np.searchsorted(density.cumsum(), levels)] for density in (source, target))
print(f"without entropy: cost {np.mean((here - there) ** 2):.4f}")
save(figure, "entropic_transport")
