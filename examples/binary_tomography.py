"""Recover a black and white picture from its two projections and a noisy glimpse of it."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

y, x = np.mgrid[-1:1:60j, -1:1:60j]
truth = (x**2 + y**2 < 0.7) & (abs(x - 0.2) + abs(y) > 0.35)
noisy = truth + 0.6 * np.random.default_rng(0).standard_normal(truth.shape)
options = {"rows": truth.sum(1), "cols": truth.sum(0), "lower": 0, "upper": 1, "integer": True}
pictures = {
    "truth": truth,
    "noisy, cut at 1/2": noisy > 0.5,
    "projections alone": hs.nearest(0 * noisy, **options).x,
    "projections and noisy": hs.nearest(noisy, **options).x,
}

figure, panels = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
for (name, picture), ax in zip(pictures.items(), panels, strict=True):
    print(f"{name}: {(picture != truth).sum()} wrong pixels")
    ax.imshow(picture, cmap="Greys")
    ax.set(title=f"{name}\n{(picture != truth).sum()} wrong pixels", xticks=[], yticks=[])
save(figure, "binary_tomography")
