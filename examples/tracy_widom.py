"""
The Tracy-Widom distributions
=============================

Compute the distribution of the largest eigenvalue of a random matrix as a Fredholm determinant.

Let ``B`` be the operator on [0, ∞) with the kernel ``Ai(x + y + s)``, where ``Ai`` is the Airy
function. The distribution function at ``s`` is ``det(I - B)`` for real symmetric matrices
(``beta = 1``), and ``det(I - B @ B)`` for complex Hermitian ones (``beta = 2``).
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import airy

import hsops as hs

X = hs.L2(0, np.inf, n=40, scale=2)  # The Airy function varies over a length of about 2.


def distribution(s, beta):
    B = hs.KernelOperator(lambda y, x: airy(x + y + s)[0], X)
    return (hs.Identity(X) - B**beta).det()


def sample_largest_eigenvalue(beta, rng, n=10**4):
    """Sample the scaled largest eigenvalue of Dumitriu and Edelman's tridiagonal model."""
    size = 8 * round(n ** (1 / 3))  # Only this leading block affects the largest eigenvalue.
    off_diagonal = np.sqrt(rng.chisquare(beta * (n - np.arange(1, size))) / beta)
    diagonal = rng.normal(0, np.sqrt(2 / beta), size)
    last = (size - 1, size - 1)
    (largest,) = eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=last)
    return (largest - 2 * np.sqrt(n)) * n ** (1 / 6)


# %%
# The determinants at the nodes of a second space give the distribution function ``F`` as a Vector,
# which can be integrated and evaluated anywhere. The histograms are samples of random matrices.
S = hs.L2(-8, 10, n=72)
s = np.linspace(-6, 4, 400)

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for beta, name in {1: "real", 2: "complex"}.items():
    F = S.element([distribution(node, beta) for node in S.nodes])
    mean = 10 - F.inner(1)  # Integration by parts, with F = 0 at -8 and F = 1 at 10.
    print(f"beta = {beta}: mean {mean:.8f}")
    (curve,) = ax.plot(s, np.gradient(F(s), s), label=f"{name} matrices")

    rng = np.random.default_rng(beta)
    samples = [sample_largest_eigenvalue(beta, rng) for _ in range(3000)]
    ax.hist(samples, 40, range=(-6, 4), density=True, color=curve.get_color(), alpha=0.25)
ax.set(xlabel="scaled largest eigenvalue", ylabel="density", title="The Tracy-Widom densities")
ax.legend()
plt.show()
