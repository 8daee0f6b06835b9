"""A sparse matrix with given margins: the set as a constraint in PyProximal's ADMM."""

import numpy as np
import pyproximal
from pyproximal.optimization.primal import ADMM

import hsops as hs

rng = np.random.default_rng(0)
rows, cols = rng.dirichlet(np.ones(8)), rng.dirichlet(np.ones(10))
C = hs.MarginSet(rows=rows, cols=cols)

# Every non-negative member has the same plain l1 norm, so weigh the cells.
weighted_l1 = pyproximal.L1(sigma=rng.uniform(1, 2, 80))
_, z = ADMM(C.to_pyproximal(), weighted_l1, x0=np.zeros(80), tau=0.05, niter=3000)
X = z.reshape(8, 10)
print(f"{np.count_nonzero(X)} of {X.size} cells are not zero; a vertex has at most 8 + 10 - 1.")
print(f"Distance from the set: {C.distance(X):.0e}")
