"""The projection as a layer in JAX: learn a permutation through matrices whose sums are 1."""

import jax
import jax.numpy as jnp
import numpy as np

import hsops as hs

C = hs.MarginSet.bistochastic(6)
inputs = np.random.default_rng(0).standard_normal((200, 6))
order = [2, 0, 5, 1, 3, 4]


def loss(weights):
    return jnp.mean((inputs @ C.project(weights) - inputs[:, order]) ** 2)


step = jax.jit(lambda weights: weights - jax.grad(loss)(weights))
weights = jnp.zeros((6, 6))
for _ in range(100):
    weights = step(weights)
print(f"loss {loss(weights):.0e}; wanted {order}, found {C.project(weights).argmax(0).tolist()}")
