"""Which of several null hypotheses to reject, with any false rejection having probability at most alpha."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import order


def bonferroni(p: jax.Array, alpha: jax.Array) -> jax.Array:
    return p * len(p) <= alpha


def holm(p: jax.Array, alpha: jax.Array) -> jax.Array:
    rising = order.argsort(p)
    return _in_order(p[rising] * jnp.arange(len(p), 0, -1, dtype=p.dtype) <= alpha, rising)


def fixed_sequence(p: jax.Array, alpha: jax.Array, sequence: jax.Array | None = None) -> jax.Array:
    sequence = jnp.arange(len(p)) if sequence is None else sequence
    return _in_order(p[sequence] <= alpha, sequence)


def _in_order(passes: jax.Array, sequence: jax.Array) -> jax.Array:
    """Each hypothesis is rejected only if all before it were."""
    return jnp.zeros_like(passes).at[sequence].set(jnp.cumsum(~passes) == 0)
