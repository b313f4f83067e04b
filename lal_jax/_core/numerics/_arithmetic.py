"""Products, ratios and sums whose rounding is under control."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import programs


def matmul(a: Any, b: Any) -> jax.Array:
    """`a @ b` in full precision. Accelerators default to less."""
    return jnp.matmul(a, b, precision="highest")


def exact_ratio(count: jax.Array, total: Any) -> jax.Array:
    """count / total, rounded once. Multiplying by the reciprocal, as XLA would, can break a tie."""
    if programs.array_module(count, total) is np:
        return (count / total).astype(jax.dtypes.canonicalize_dtype(float))
    totals = jnp.broadcast_to(jnp.asarray(total, float), count.shape)
    return count.astype(float) / lax.optimization_barrier(totals)


def add_upward(a: jax.Array, b: jax.Array) -> jax.Array:
    """a + b, rounded up instead of to the nearest. Knuth's two-sum gives the rounding error."""
    xp = programs.array_module(a, b)
    total = a + b
    x, y, s = map(programs.stop_gradient, (a, b, total))
    short = (x - (s - (s - x))) + (y - (s - x)) > 0
    eps = float(jnp.finfo(s.dtype).eps)
    # Just over half a unit in the last place moves to the next float, at far less cost than nextafter.
    return total + xp.where(short, xp.abs(s) * (eps / 2 * (1 + 2 * eps)), 0)


def add_compensated(total: jax.Array, term: jax.Array) -> jax.Array:
    """Kahan's running sum. `total` stacks the sum and what rounding took from it, so it does not drift."""
    value, owed = total[0], term + total[1]
    after = value + owed
    return jnp.stack([after, owed - (after - value)])
