"""
A random field on a square
==========================

Sample a Gaussian random field from its Karhunen-Loève expansion.

The covariance ``exp(-|x1 - y1| / 0.5 - |x2 - y2| / 0.25)`` is a product of two kernels with a kink.
Its eigenfunctions are the products of theirs, so its matrix on 96 x 96 nodes is never formed.
"""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs


def exponential(length):
    def covariance(y, x):
        return np.exp(-abs(x - y) / length)

    return hs.KernelOperator(covariance, hs.L2(0, 1, n=96), singular="diagonal")


C = hs.kron(exponential(0.5), exponential(0.25))
variances, modes = C.eig(200)
print(f"The largest variance is {variances[0]:.10f}")
print(f"200 modes hold {variances.sum() / C.kernel_trace():.1%} of the variance")

# %%
# A sample is a sum of the eigenfunctions with independent normal coefficients, whose variances are
# the eigenvalues. It is a function, which can be evaluated between the nodes.
coefficients = np.random.default_rng(1).normal(scale=np.sqrt(variances))
field = sum(c * mode for c, mode in zip(coefficients, modes, strict=True))
print(f"At the centre, the sample is {field([0.5, 0.5]):.4f}")

figure, axes = plt.subplot_mosaic("012F;345F", figsize=(10, 4.2), width_ratios=[1, 1, 1, 2.6])
figure.set_layout_engine("constrained")
t = np.linspace(0, 1, 150)
grid = np.stack(np.meshgrid(t, t), axis=-1)
style = {"origin": "lower", "extent": (0, 1, 0, 1), "cmap": "RdBu_r", "vmin": -3, "vmax": 3}
for j in range(6):
    axes[str(j)].imshow(modes[j](grid), aspect="auto", **style)
    axes[str(j)].set(title=f"variance {variances[j]:.3f}", xticks=[], yticks=[])
figure.colorbar(axes["F"].imshow(field(grid), **style))
axes["F"].set(xlabel="x1", ylabel="x2", title="A sample from 200 eigenfunctions")
plt.show()
