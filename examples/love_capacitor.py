"""Love's equation gives the capacitance of two discs of radius 1, a distance d apart."""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

from figures import save

X = hs.L2(-1, 1)


def potential(d):
    K = hs.KernelOperator(lambda y, x: d / np.pi / (d**2 + (x - y) ** 2), X)
    return (hs.Identity(X) - K).solve(1, tol=1e-10)  # The narrower the gap, the more nodes.


def kirchhoff(d):
    return 1 / (4 * d) + (np.log(16 * np.pi / d) - 1) / (4 * np.pi)


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
gaps, capacitances = [3, 1, 0.3, 0.1, 0.03], []
for d in gaps:
    u = potential(d)
    capacitances.append(u.inner(1) / (2 * np.pi))
    print(f"d = {d:<5} u(0) = {u(0):.12f}, capacitance {capacitances[-1]:.9f}, {len(u)} nodes")
    hs.plot.function(u / u(0), left, label=f"d = {d}")
left.set(xlabel="x", ylabel="u(x) / u(0)", title="The solution")
left.legend()

d = np.geomspace(0.02, 4)
right.loglog(gaps, capacitances, "o", label="Love's equation")
right.loglog(d, kirchhoff(d), label="Kirchhoff's formula")
right.loglog(d, 1 / (4 * d), "--", label="No field at the rim")
right.set(xlabel="d", ylabel="capacitance, in Gaussian units", title="The capacitance")
right.legend()
save(figure, "love")
