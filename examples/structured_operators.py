"""Centre a graph's adjacency matrix, and a matrix-free blur, without making either dense."""

import numpy as np
import pylops
import scipy.sparse

import hsops as hs

# A graph of two communities. Centring removes the trivial leading direction, and leaves theirs.
n, rng = 100_000, np.random.default_rng(0)
i = rng.integers(n, size=20 * n)
j = rng.integers(n // 2, size=len(i)) * 2 + (i + (rng.random(len(i)) < 0.1)) % 2
P = hs.project(scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n)), rows=0, cols=0)
agreement = np.mean((P.svd(1).right[0].values > 0) == np.arange(n) % 2)
print(
    f"{P}\nnorm {P.norm():.1f}; communities found for {max(agreement, 1 - agreement):.1%} of nodes"
)

# A moving average loses mass at its ends. The nearest operator that keeps constants does not.
blur = pylops.Smoothing1D(11, (n,))
kept = hs.project(blur, rows=1, cols=1)
print(f"\n{kept}\nfirst row sum: {(blur @ np.ones(n))[0]:.3f}, then {(kept @ np.ones(n))[0]:.3f}")
