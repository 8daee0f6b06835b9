"""Two known objects as projections: the centred Brownian covariance, and a copula density."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

X = hs.L2(0, 1, n=64)
y, x = np.random.default_rng(0).random((2, 1000))

# Brownian motion less its mean has the covariance min(x, y), projected to margins 0.
K = hs.KernelOperator(np.minimum, domain=X, singular="diagonal")
centred = hs.project(K, rows=0, cols=0)
known = np.minimum(y, x) - (x - x**2 / 2) - (y - y**2 / 2) + 1 / 3
print(f"Centred Brownian covariance: off by {np.abs(centred.kernel(y, x) - known).max():.0e}")

# Uniform margins turn 3 x y into the Farlie-Gumbel-Morgenstern copula with parameter 3/4.
copula = hs.project(hs.KernelOperator(lambda y, x: 3 * x * y, domain=X), rows=1, cols=1)
known = 1 + 0.75 * (1 - 2 * x) * (1 - 2 * y)
print(f"Copula density: off by {np.abs(copula.kernel(y, x) - known).max():.0e}")

# Other marginals would take it below zero, so ask for the nearest kernel that is a density.
marginals = {"rows": lambda y: 6 * y * (1 - y), "cols": lambda x: 2 * x}
density = hs.nearest(copula, **marginals, lower=0).x
print(
    f"Density with beta marginals: error {density.error():.0e}, from the kink where it is clipped"
)

figure = plt.figure(figsize=(11.5, 4.8), layout="constrained")
left, right = figure.subfigures(1, 2)
hs.plot.margins(K, rows=0, cols=0, figure=left).suptitle("min(x, y)")
hs.plot.margins(centred, rows=0, cols=0, figure=right).suptitle("projected to margins 0")
save(figure, "brownian")
save(hs.plot.margins(density, **marginals), "density")
