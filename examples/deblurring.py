"""Undo a blur under noise: by Tikhonov's damping, and by LSQR stopped early."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import lsqr

import hsops as hs

from figures import save

X, width = hs.L2(0, 1, n=128), 0.05
K = hs.KernelOperator(lambda y, x: np.exp(-(((x - y) / width) ** 2)) / (width * np.pi**0.5), X)
truth = X.element(
    lambda x: np.exp(-(((x - 0.3) / 0.04) ** 2)) + 0.7 * np.exp(-(((x - 0.42) / 0.04) ** 2))
)
noise = 3e-4 * X.random(0)
data = K @ truth + noise

damped = K.lstsq(data, noise=noise.norm())


def after(steps):
    b = X.to_coords(data)
    return X.from_coords(lsqr(K.to_pylops(), b, atol=0, btol=0, conlim=0, iter_lim=steps)[0])


def error(u):
    return (u - truth).norm() / truth.norm()


iterates = [after(steps) for steps in range(1, 81)]
stop = next(j for j, u in enumerate(iterates) if (K @ u - data).norm() <= noise.norm())
print(f"Relative error of the data {error(data):.3f}, of lstsq {error(damped):.3f},")
print(f"of LSQR stopped at step {stop + 1} {error(iterates[stop]):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
hs.plot.function(truth, left, color="black", label="truth")
left.plot(X.nodes, data.values, ".", color="0.6", label="blurred, with noise")
hs.plot.function(damped, left, label="lstsq")
hs.plot.function(iterates[stop], left, linestyle="--", label=f"LSQR, {stop + 1} steps")
left.set(xlabel="x")
left.legend()
right.axhline(error(damped), label="lstsq")
right.semilogy(range(1, 81), list(map(error, iterates)), color="C1", label="LSQR")
right.plot(stop + 1, error(iterates[stop]), "o", color="C1", label="its residual meets the noise")
right.set(xlabel="steps", ylabel="relative error")
right.legend()
save(figure, "deblurring")
