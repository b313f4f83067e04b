"""Bets that p-values are not uniform. Each is a density on [0, 1], and a small p means a large loss."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

_LOCATION = np.array([-1, -0.5, 0.5, 1])
_SPREAD = np.array([-0.9, -0.4, 0.5, 1.5])
_TAIL_SHARES, _TAIL_FACTORS = np.repeat([0.01, 0.03, 0.1], 2), np.tile([2, 4], 3)
COUNT = len(_LOCATION) + len(_SPREAD) + len(_TAIL_SHARES)


def log_factors(p: jax.Array) -> jax.Array:
    location, spread, shares, factors = (
        x.astype(p.dtype) for x in (_LOCATION, _SPREAD, _TAIL_SHARES, _TAIL_FACTORS)
    )
    tail = jnp.where(p < shares, factors, (1 - factors * shares) / (1 - shares))
    gains = location * (p - 0.5), spread * (6 * jnp.square(p - 0.5) - 0.5), tail - 1
    return jnp.log1p(jnp.concatenate(gains))


def after_step(method: str, log_wealth: jax.Array, p: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each bet's log wealth after the t-th p-value, and the log evidence of them all.

    The martingale stakes log 2 (1 / log(t + 1) - 1 / log(t + 2)) afresh at step t, which sums to 1 over all
    steps. So a change after a long quiet spell costs only the logarithm of its length. The others stake 1.
    """
    if method == "martingale":
        unstaked = math.log(math.log(2)) - jnp.log(jnp.log(t + 2))
        stake = unstaked + jnp.log(jnp.log1p(1 / (t + 1)) / jnp.log(t + 1))
    else:
        unstaked, stake = jnp.full_like(t, -jnp.inf), jnp.zeros_like(t)
    log_wealth = (jnp.maximum if method == "cusum" else jnp.logaddexp)(log_wealth, stake) + log_factors(p)
    return log_wealth, jnp.logaddexp(jax.nn.logsumexp(log_wealth) - math.log(COUNT), unstaked)
