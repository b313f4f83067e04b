"""The Clopper-Pearson interval on the device."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import guarantees, numerics


def exact_interval(hits: jax.Array, misses: jax.Array, alpha: jax.Array) -> tuple[jax.Array, jax.Array]:
    lower_logit = jnp.vectorize(lambda a, b: _beta_quantile_logit(a, b + 1, alpha / 2))
    low = jnp.where(hits == 0, 0, jax.nn.sigmoid(lower_logit(hits, misses)))
    high = jnp.where(misses == 0, 1, jax.nn.sigmoid(-lower_logit(misses, hits)))
    valid = guarantees.is_probability(alpha)
    return jnp.where(valid, low, jnp.nan), jnp.where(valid, high, jnp.nan)


def _beta_quantile_logit(a: jax.Array, b: jax.Array, tail: jax.Array) -> jax.Array:
    law = numerics.LogitBeta(a, b, jnp)
    return law.mode + law.quantile(tail)
