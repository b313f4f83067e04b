"""The Clopper-Pearson interval on the device. JAX has no inverse of the incomplete beta function, and its
forward one is too coarse in float32 for millions of runs."""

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
    """The logit of Beta(a, b) is smooth and has one peak, so quadrature around that peak is accurate."""
    p, q, spread = a / (a + b), b / (a + b), jnp.sqrt(1 / a + 1 / b)

    def density(z: jax.Array) -> jax.Array:
        return jnp.exp(
            -(a + b) * jnp.log1p(q * _exp_excess(-p * spread * z) + p * _exp_excess(q * spread * z))
        )

    def mass_below(z: jax.Array) -> jax.Array:
        return numerics.integrate(density, z - 32, z, 96)

    zero = jnp.zeros_like(a)
    total = mass_below(zero) + mass_below(zero + 32)
    z = numerics.bisect(lambda z: mass_below(z) - tail * total, zero - 60, zero + 1)
    return jnp.log(a / b) + spread * z


def _exp_excess(x: jax.Array) -> jax.Array:
    """exp(x) - 1 - x, without cancellation near 0."""
    series = jnp.ones_like(x)
    for order in range(13, 2, -1):
        series = 1 + series * x / order
    return jnp.where(jnp.abs(x) < 0.5, series * x * x / 2, jnp.expm1(x) - x)
