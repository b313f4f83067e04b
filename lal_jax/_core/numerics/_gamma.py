"""The incomplete gamma function for large shapes, where JAX's own loses all its digits in float32."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc


def gamma_share(a: jax.Array, s: jax.Array) -> jax.Array:
    """The regularised gamma(a, a + s), by Temme (1979). From a = 16 up it is good to about 10^-6."""
    x = jnp.maximum(s / a, -0.999)
    eta = jnp.sign(x) * jnp.sqrt(2 * log1p_shortfall(x) + 1e-30)
    near = abs(eta) < 0.1
    first = jnp.where(
        near, -1 / 3 + eta / 12 - 2 * eta**2 / 135, 1 / jnp.where(near, 1, x) - 1 / jnp.where(near, 1, eta)
    )
    second = -1 / 540 - eta / 288 + eta**2 / 378
    rest = jnp.exp(-a * eta**2 / 2) / jnp.sqrt(2 * math.pi * a) * (first + second / a)
    return erfc(-eta * jnp.sqrt(a / 2)) / 2 - rest


def log1p_shortfall(x: jax.Array) -> jax.Array:
    """x - log(1 + x), without cancellation near 0."""
    y = x / (2 + x)
    series = x * y - 2 * y**3 * sum(y ** (2 * i) / (2 * i + 3) for i in range(6))
    return jnp.where(abs(x) < 0.4, series, x - jnp.log1p(x))
