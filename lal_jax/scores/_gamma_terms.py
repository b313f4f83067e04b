"""Parts of log-gamma formulas in which nothing cancels."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln


def log_factorial_excess(x: jax.Array) -> jax.Array:
    """log x! - x log x + x, for x > 0."""
    switch = 6 if x.dtype.itemsize == 4 else 40
    small, large = jnp.where(x < switch, x, 1), jnp.where(x < switch, switch, x)
    u = 1 / jnp.square(large)
    stirling = jnp.log(2 * math.pi * large) / 2 + (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / large
    return jnp.where(x < switch, gammaln(small + 1) - small * jnp.log(small) + small, stirling)


def deviance(x: jax.Array, mean: jax.Array, gap: jax.Array) -> jax.Array:
    """x log(x / mean) - gap, where gap = x - mean, for x and mean above 0."""
    v, series = gap / (x + mean), jnp.zeros_like(gap)
    for power in range(23, 1, -2):
        series = (series + 1 / power) * v * v
    far = x * (jnp.log(x) - jnp.log(mean)) - gap
    return jnp.where(jnp.abs(v) < 0.25, v * (gap + 2 * x * series), far)


def log_half_step(x: jax.Array) -> jax.Array:
    """log Gamma(x + 1/2) - log Gamma(x)."""
    switch = 4 if x.dtype.itemsize == 4 else 40
    small, large = jnp.where(x < switch, x, 1), jnp.where(x < switch, switch, x)
    u = 1 / jnp.square(large)
    series = jnp.log(large) / 2 - (1 / 8 - u * (1 / 192 - u * (1 / 640 - u * 17 / 14336))) / large
    return jnp.where(x < switch, gammaln(small + 0.5) - gammaln(small), series)


def log_half_ratio(x: jax.Array) -> jax.Array:
    """log(Gamma(x + 1/2) / (Gamma(1/2) x!)), which is about -2 x log 2 near 0."""
    from scipy.special import zeta  # slow to import

    small, large = jnp.where(x < 0.1, x, 0), jnp.where(x < 0.1, 1, x)
    series = jnp.zeros_like(x)
    for k in range(11 if x.dtype.itemsize == 4 else 24, 1, -1):
        series = (series + float(zeta(k)) * (2**k - 2) / k) * -small
    direct = log_half_step(large) - jnp.log(math.sqrt(math.pi) * large)
    return jnp.where(x < 0.1, -small * (2 * math.log(2) + series), direct)
