"""Exact bounds on a binomial rate (Clopper and Pearson, 1934)."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import numerics, ranks


def clopper_pearson(ones: jax.Array, n: jax.Array, alpha: jax.Array) -> jax.Array:
    """The upper bound, for scalars."""
    return jax.nn.sigmoid(_upper_logit(ones, n - ones, alpha))


def exact_interval(hits: jax.Array, misses: jax.Array, alpha: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both ends, for arrays of counts."""
    counts = jnp.stack([hits, misses])
    high, low = jnp.vectorize(_upper_logit, excluded={2})(counts, counts[::-1], alpha / 2)
    low, high = jnp.where(ranks.is_probability(alpha), jax.nn.sigmoid(jnp.stack([-low, high])), jnp.nan)
    return low, high


def _upper_logit(ones: jax.Array, zeros: jax.Array, alpha: jax.Array) -> jax.Array:
    """The quantile is taken in the nearer tail, which has the digits."""
    a, b, mirrored = jnp.maximum(zeros, 1), ones + 1, alpha > 0.5
    law = numerics.LogitBeta(jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp)
    logit = law.mode + law.quantile(jnp.minimum(alpha, 1 - alpha))
    return jnp.where(zeros <= 0, jnp.inf, jnp.where(mirrored, logit, -logit))
