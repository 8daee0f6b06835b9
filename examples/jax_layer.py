"""Three layers in JAX. Each learns a permutation through matrices whose sums are 1."""

import jax
import jax.numpy as jnp
import numpy as np

import hsops as hs

inputs = np.random.default_rng(0).standard_normal((200, 6))
order = [2, 0, 5, 1, 3, 4]
layers = {
    "project": lambda weights: hs.project(weights, rows=1, cols=1),
    "nearest": lambda weights: hs.nearest(weights, rows=1, cols=1, lower=0).x,
    "rescale": lambda weights: hs.rescale(10 * weights, rows=1, cols=1, log=True).x,
}


def learn(layer):
    def loss(weights):
        return jnp.mean((inputs @ layer(weights) - inputs[:, order]) ** 2)

    step = jax.jit(lambda weights: weights - jax.grad(loss)(weights))
    weights = jnp.zeros((6, 6))
    for _ in range(50):
        weights = step(weights)
    return f"loss {loss(weights):.0e}, found {layer(weights).argmax(0).tolist()}"


print(f"wanted {order}")
for name, layer in layers.items():
    print(f"{name}: {learn(layer)}")
