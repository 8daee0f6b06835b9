"""A linear program by one projection: project a point far enough out along minus the cost."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import hsops as hs

from figures import save

rng = np.random.default_rng(0)
m, n = 8, 40
depots, shops = rng.random((m, 2)), rng.random((n, 2))
supply, demand = rng.dirichlet(5 * np.ones(m)), np.full(n, 1 / n)
cost = np.linalg.norm(depots[:, None] - shops, axis=2)

# Beyond some finite factor the projection no longer moves, and is an optimal plan.
plan = hs.nearest(-1e4 * cost, rows=supply, cols=demand, lower=0).x

sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
best = scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=np.append(supply, demand)).fun
print(f"cost by one projection {(cost * plan).sum():.12f}, by linprog {best:.12f}")
np.testing.assert_allclose((cost * plan).sum(), best, rtol=1e-9)

figure, ax = plt.subplots(figsize=(5.5, 5), layout="constrained")
for i, j in np.argwhere(plan > 0):
    ax.plot(*zip(depots[i], shops[j], strict=True), color="0.5", linewidth=0.3 + 2 * n * plan[i, j])
ax.plot(*shops.T, "o", label="shop")
ax.plot(*depots.T, "s", markersize=10, label="depot")
ax.set(title="The cheapest plan", aspect="equal", xticks=[], yticks=[])
figure.legend(loc="outside lower center", ncols=2)
save(figure, "transport")
