"""
Abel inversion of a noisy profile
=================================

Recover the radial profile of a flame or a plasma from its projection, which is measured at points.

A camera sees the integral of an axisymmetric profile ``u(r)`` along each line of sight::

    g(y) = integral over r > y of 2 r u(r) / sqrt(r^2 - y^2) dr

That is Abel's transform. Its kernel is weakly singular, and its inverse amplifies noise, most of
all near the axis, which few lines of sight pass through.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import lsqr

import hsops as hs


def abel(y, r):
    return np.where(r > y, 2 * r / np.sqrt(abs(r - y) * (r + y)), 0)


X = hs.L2(0, 1)
offsets = np.linspace(0.005, 0.995, 100)
Y = hs.L2.from_rule(offsets, 0.01)
A = hs.WeaklySingularOperator(abel, X, Y)

truth = X.element(lambda r: np.exp(-30 * (r - 0.5) ** 2) + 0.6 * np.exp(-8 * r**2))
noise = Y.element(0.02 * np.random.default_rng(0).standard_normal(Y.dim))
data = A @ truth + noise

# %%
# ``order=2`` penalises the curvature of the profile, and ``noise`` chooses how much.
smooth = A.lstsq(data, noise=noise.norm(), order=2)

# %%
# LSQR is stopped by the same rule, once its residual is as small as the noise.
Op, b = A.to_pylops(), Y.to_coords(data)
for steps in range(1, 100):
    early = X.from_coords(lsqr(Op, b, atol=0, btol=0, conlim=0, iter_lim=steps)[0])
    if (A @ early - data).norm() <= noise.norm():
        break


def error(u):
    return (u - truth).norm() / truth.norm()


print(f"Relative error of lstsq {error(smooth):.3f},")
print(f"and of LSQR stopped at step {steps} {error(early):.3f}")

# %%
# Stopping early favours a small norm, and not smoothness. So it loses the profile near the axis.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(offsets, data.values, ".", color="0.6", label="measured")
left.plot(offsets, (A @ smooth).values, label="fitted by lstsq")
left.set(xlabel="offset y of the line of sight", title="The projection")
left.legend()

hs.plot.function(truth, right, color="black", label="true profile")
hs.plot.function(early, right, color="C1", linewidth=1, label=f"LSQR, {steps} steps")
hs.plot.function(smooth, right, color="C0", label="lstsq, order=2")
right.set(xlabel="radius r", title="The profile")
right.legend()
plt.show()
