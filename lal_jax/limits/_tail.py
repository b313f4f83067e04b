"""A bound on the mean of the worst losses, from the bound on a mean."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees
from lal_jax.limits._mean import mean_limit

_CELLS = 32


def tail_bound(sample: guarantees.Sample, alpha: float, beta: float) -> jax.Array:
    """A bound on the mean of the worst 1 - beta, which is t + E max(loss - t, 0) / (1 - beta) at the quantile
    t.

    A tenth of alpha brackets t. The rest bounds the mean excess at that one fixed t, so the largest bound
    over the bracket holds. Both terms are monotone in t, so each cell of a grid takes them at its worse ends.
    """

    def end(side: guarantees.Sample, share: float) -> jax.Array:
        return guarantees.limit_of(side, guarantees.as_levels(alpha / 20, share, math.inf))

    low, high = -end(guarantees.Sample(-sample.losses), 1 - beta), end(sample, beta)
    return _tail_bound(sample, low, high, np.float32(0.9 * alpha * (1 - 1e-6)), 1 - beta)


@jax.jit
def _tail_bound(
    sample: guarantees.Sample, low: jax.Array, high: jax.Array, alpha: jax.Array, share: jax.Array
) -> jax.Array:
    upper = sample.bound()[..., 0]
    usable = jnp.isfinite(low) & (high < upper)
    low, high = jnp.where(usable, low, upper - 1), jnp.where(usable, high, upper - 1)

    def cell(number: jax.Array) -> jax.Array:
        start, stop = (low + (high - low) * (i / _CELLS) for i in (number, number + 1))
        excess = jnp.maximum(sample.losses - start[..., None], 0)
        return stop + mean_limit(excess, alpha, upper=upper - start) / share

    largest = jax.lax.map(cell, jnp.arange(_CELLS, dtype=low.dtype)).max(axis=0)
    largest += 8 * jnp.finfo(low.dtype).eps * (abs(largest) + abs(low))
    return jnp.where(jnp.isnan(largest), jnp.nan, jnp.where(usable, jnp.minimum(largest, upper), upper))
