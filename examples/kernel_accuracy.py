"""What singular="diagonal" buys, and a look at the spectrum and singular functions."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

X = hs.L2(0, 1, n=64)
plain, split = (hs.KernelOperator(np.minimum, X, singular=mode) for mode in (None, "diagonal"))
figure, (errors, values, functions) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

with warnings.catch_warnings(action="ignore"):  # It would tell us to pass singular="diagonal".
    hs.plot.convergence(plain, ax=errors, label="plain Gauss")
hs.plot.convergence(split, ax=errors, label='singular="diagonal"').legend()

j = np.arange(1, 21)
hs.plot.spectrum(split, ax=values, linestyle="", label="computed")
values.plot(j, 1 / ((j - 0.5) * np.pi) ** 2, label="exact")
values.legend()

for u in split.svd(3).right:
    hs.plot.function(np.sign(u(0.1)) * u, ax=functions)
functions.set(xlabel="x", ylabel="leading singular functions")
figure.suptitle("The kernel min(x, y)")
save(figure, "kernel_accuracy")
