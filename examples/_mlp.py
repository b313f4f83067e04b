"""A Flax classifier, scikit-learn's digits, and a training run that can be swept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn


class MLP(nn.Module):
    widths: tuple[int, ...]
    activation: Callable = nn.relu

    @nn.compact
    def __call__(self, x):
        for width in self.widths:
            x = self.activation(nn.Dense(width)(x))
        return nn.Dense(10)(x)

    def losses(self, params, x, labels):
        return optax.softmax_cross_entropy_with_integer_labels(self.apply(params, x), labels)


def digits(*sizes):
    """The 1,797 images and labels, shuffled and cut into parts of these sizes and a rest."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(labels)), np.cumsum(sizes))
    return [(jnp.asarray(images[part] / 16), jnp.asarray(labels[part])) for part in parts]


def train(model, key, weight_decay, data, *, epochs, batch_size):
    """Adam with an L2 penalty. Each epoch skips the few examples that do not fill a batch."""
    x, labels = data
    optimizer = optax.chain(optax.add_decayed_weights(weight_decay), optax.adam(0.01))

    def step(state, batch):
        params, moments = state
        grads = jax.grad(lambda params: model.losses(params, x[batch], labels[batch]).mean())(params)
        updates, moments = optimizer.update(grads, moments, params)
        return (optax.apply_updates(params, updates), moments), None

    def epoch(state, key):
        order = jax.random.permutation(key, len(x))[: len(x) - len(x) % batch_size]
        return jax.lax.scan(step, state, order.reshape(-1, batch_size))

    init_key, order_key = jax.random.split(key)
    params = model.init(init_key, x[:1])
    return jax.lax.scan(epoch, (params, optimizer.init(params)), jax.random.split(order_key, epochs))[0][0]
