"""Brownian motion less its mean: the eigenfunctions of its covariance, and sample paths."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

K = hs.KernelOperator(np.minimum, hs.L2(0, 1, n=128), singular="diagonal")
centred = hs.project(K, rows=0, cols=0)
variances, modes = centred.eig(60)

# They are known: 1 / (j pi)^2, for the modes sqrt(2) cos(j pi x).
known = 1 / (np.pi * np.arange(1, 61)) ** 2
print(f"Eigenvalues: off by {np.abs(variances - known).max():.0e}")
print(f"Sixty modes hold {variances.sum() / centred.kernel_trace():.1%} of the variance")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for j in range(4):
    hs.plot.function(modes[j], left, label=f"variance {variances[j]:.4f}")
left.set(xlabel="x", title="The leading modes", ylim=(-2.3, 1.6))
left.legend(ncols=2, loc="lower center")
for normal in np.random.default_rng(1).standard_normal((4, 60)):
    path = sum(z * mode for z, mode in zip(normal * np.sqrt(variances), modes, strict=True))
    hs.plot.function(path, right)
right.set(xlabel="x", title="Sample paths, each of mean zero")
save(figure, "karhunen_loeve")
