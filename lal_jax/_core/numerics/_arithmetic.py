"""Products, ratios and sums whose rounding is under control."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import programs


def matmul(a: jax.typing.ArrayLike, b: jax.typing.ArrayLike) -> jax.Array:
    """`a @ b` in full precision. Accelerators default to less."""
    return jnp.matmul(a, b, precision="highest")


def exact_ratio(count: jax.Array, total: int) -> jax.Array:
    """count / total, rounded once. Multiplying by the reciprocal, as XLA would, can break a tie."""
    if programs.array_module(count, total) is np:
        return (count / total).astype(jax.dtypes.canonicalize_dtype(float))
    totals = jnp.broadcast_to(jnp.asarray(total, float), count.shape)
    return count.astype(float) / lax.optimization_barrier(totals)


def add_upward(a: jax.Array, b: jax.Array) -> jax.Array:
    """a + b, rounded up instead of to the nearest."""
    xp = programs.array_module(a, b)
    total = a + b
    x, y, s = map(programs.stop_gradient, (a, b, total))
    short = _rounding_error(x, y, s) > 0
    eps = float(jnp.finfo(s.dtype).eps)
    # Just over half a unit in the last place moves to the next float, at far less cost than nextafter.
    return total + xp.where(short, xp.abs(s) * (eps / 2 * (1 + 2 * eps)), 0)


def _rounding_error(a: jax.Array, b: jax.Array, total: jax.Array) -> jax.Array:
    """Knuth's two-sum: exactly a + b - total."""
    return (a - (total - (total - a))) + (b - (total - a))


class Sum(NamedTuple):
    """A float with the part that rounding took from it, so that long sums keep their precision."""

    value: jax.Array
    lost: jax.Array

    def add(self, term: jax.Array) -> Sum:
        owed = term + self.lost
        total = self.value + owed
        return Sum(total, _rounding_error(self.value, owed, total))


def add_compensated(total: jax.Array, term: jax.Array) -> jax.Array:
    """A running sum that does not drift. `total` stacks the sum and what rounding took from it."""
    return jnp.stack(Sum(total[0], total[1]).add(term))
