"""The covariance of Brownian motion, after a polynomial trend has been fitted and taken out.

The residual is orthogonal to each polynomial p, so its covariance has ``K p = 0 = K* p``. That is
the projection of the first covariance onto those margins.
"""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

X = hs.L2(0, 1, n=48)
K = hs.KernelOperator(np.minimum, X, singular="diagonal")
t = np.linspace(0, 1, 200)
figure, axes = plt.subplots(1, 4, figsize=(12, 2.6), sharey=True, layout="constrained")
for degree, ax in enumerate(axes):
    trends = [lambda x, p=p: x**p for p in range(degree + 1)]
    P = hs.project(K, e=trends, f=trends, rows=0, cols=0)
    print(f"degree {degree}: variance {P.kernel_trace():.8f}, largest mode {P.opnorm():.8f}")
    values = P.kernel(t[:, None], t)
    reach = {"vmin": -np.abs(values).max(), "vmax": np.abs(values).max()}
    figure.colorbar(ax.imshow(values, "RdBu", extent=(0, 1, 0, 1), origin="lower", **reach))
    ax.set(title=f"Trend of degree {degree}", xlabel="x")
axes[0].set_ylabel("y")
print(f"known for degrees 0 and 1: variances {1 / 6:.8f} and {1 / 15:.8f}")
save(figure, "detrended_kernel")
