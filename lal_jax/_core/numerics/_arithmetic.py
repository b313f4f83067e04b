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


def exact_ratio(count: jax.Array, total: int | jax.Array) -> jax.Array:
    """count / total for counts from 0 to total, rounded once, so that 3 / 60 equals 0.05.

    No division of floats will do. XLA may multiply by the reciprocal, and a GPU's is good to 2 ulp only.
    """
    dtype = jax.dtypes.canonicalize_dtype(float)
    if programs.array_module(count, total) is np:
        return (count / total).astype(dtype)
    totals = jnp.broadcast_to(jnp.asarray(total, int), count.shape)
    rough = count.astype(dtype) / lax.optimization_barrier(totals.astype(dtype))
    if not jnp.issubdtype(count.dtype, jnp.integer):  # a random share of a count has no ties
        return rough
    is_resolved = totals < 1 << (jnp.finfo(dtype).bits - 5)  # long before that, the floats merge neighbours
    return jnp.where(is_resolved, _nearest_float(count.astype(int), totals, rough), rough)


def _nearest_float(count: jax.Array, total: jax.Array, rough: jax.Array) -> jax.Array:
    """The ratio, from one that is a few ulp off and the remainder that this leaves in integers."""
    info = jnp.finfo(rough.dtype)

    def power_of_two(exponent: jax.Array) -> jax.Array:
        return lax.bitcast_convert_type((exponent + info.maxexp - 1) << info.nmant, rough.dtype)

    # Once the count is scaled into [total, 2 total), the mantissa is the ratio times 2^nmant, rounded.
    shift = lax.clz(count) - lax.clz(total)
    shift += ((count << shift) < total).astype(shift.dtype)
    guess = (rough * power_of_two(info.nmant + shift)).astype(count.dtype)
    remainder = (count << shift << info.nmant) - guess * total  # both terms wrap round, but differ little
    mantissa = guess + lax.div(remainder + lax.sign(remainder) * (total >> 1), total)
    return mantissa.astype(rough.dtype) * power_of_two(-info.nmant - shift)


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
