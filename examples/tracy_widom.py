"""The laws of the largest eigenvalue of a random matrix, as Fredholm determinants."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import airy

import hsops as hs

from figures import save

X = hs.L2(0, 18, n=48)  # The Airy function has died away by the end of it.
Id = hs.Identity(X)


def distribution(s, beta):
    B = hs.KernelOperator(lambda y, x: airy(x + y + s)[0], X)
    return (Id - B**beta).det()  # B @ B is the Airy kernel.


def largest_eigenvalues(beta, n=10**4, count=3000):
    """Sample the corner of Dumitriu and Edelman's tridiagonal model that decides them."""
    rng, size = np.random.default_rng(beta), 8 * round(n ** (1 / 3))
    for _ in range(count):
        beside = np.sqrt(rng.chisquare(beta * (n - np.arange(1, size))) / beta)
        diagonal = rng.normal(0, (2 / beta) ** 0.5, size)
        top = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(size - 1,) * 2)
        yield (top[0] - 2 * n**0.5) * n ** (1 / 6)


S, s = hs.L2(-8, 10, n=72), np.linspace(-6, 4, 400)
figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for beta, name in (1, "real"), (2, "complex"):
    F = S.element([distribution(node, beta) for node in S.nodes])
    print(f"beta = {beta}: mean {10 - F.inner(1):.8f}")
    (line,) = ax.plot(s, np.gradient(F(s), s), label=f"{name} matrices")
    samples = list(largest_eigenvalues(beta))
    ax.hist(samples, 40, range=(-6, 4), density=True, color=line.get_color(), alpha=0.25)
ax.set(xlabel="scaled largest eigenvalue", ylabel="density", title="Tracy-Widom, beside samples")
ax.legend()
save(figure, "tracy_widom")
