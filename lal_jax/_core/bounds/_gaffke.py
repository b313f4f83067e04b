"""Gaffke's p-value for "the mean is at least r": P(S > 0), where S sums (z - r) E over the losses z and a 1.

The E are independent unit exponentials, so S has the moment function M(s), a product of 1 / (1 - (z - r) s).
The chance is the integral of M(s) / s along a vertical line, which takes time linear in n. On that line the
trapezoid rule errs only upward, by aliases that are chances themselves, and the terms left out are bounded.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import numerics, programs

_STEP = 0.25  # in units of the integrand's width, which puts the aliases below exp(-25)
_NODES, _MOST_BLOCKS = 32, 32
_HOPELESS = 10  # standard deviations
_KEPT_BITS, _OCTAVES = 10, 16


def log_p_value(values: jax.Array, counts: jax.Array, mean: jax.Array) -> jax.Array:
    """For values in [0, 1], each seen `counts` times."""
    gaps, counts = jnp.append(values, 1) - mean, jnp.append(counts, 1)
    c = _saddle_point(*lax.stop_gradient((gaps, counts)))
    slopes, counts = jnp.append(gaps / (1 - gaps * c), -1 / c), jnp.append(counts, 1)
    step = lax.stop_gradient(_STEP * lax.rsqrt(jnp.sum(counts * jnp.square(slopes))))
    # Far below the sample's mean the sum would need many nodes, only to give a p-value of nearly 1.
    hopeless = jnp.square(slopes[-1]) > _HOPELESS**2 * jnp.sum(counts[:-1] * jnp.square(slopes[:-1]))

    @jax.checkpoint
    def add_block(total: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sum with the next nodes, and a bound on all later terms."""
        numbers = first + jnp.arange(1, _NODES + 1, dtype=mean.dtype)
        x = (numbers * step)[:, None] * slopes[None]
        sizes = jnp.exp(-jnp.sum(counts[None] * jnp.log1p(jnp.square(x)), axis=1) / 2)
        phases = jnp.sum(counts[None] * jnp.arctan(x), axis=1)
        decay = jnp.sum(counts * (1 - 1 / (1 + jnp.square(x[-1]))))  # the sizes fall at least by this power
        return total + jnp.sum(sizes * jnp.cos(phases)), sizes[-1] * numbers[-1] / jnp.maximum(
            decay - 1, 1e-3
        )

    def refine(
        state: tuple[jax.Array, jax.Array], first: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        rough = ~hopeless & (state[1] > 8 * jnp.finfo(mean.dtype).eps * state[0])
        return lax.cond(programs.any_in_batch(rough), add_block, lambda *_: state, state[0], first), None

    start = jnp.full_like(c, 0.5), jnp.full_like(c, jnp.inf)
    total, rest = lax.scan(refine, start, _NODES * jnp.arange(_MOST_BLOCKS, dtype=mean.dtype))[0]
    integral = jnp.where(hopeless, 1, total + rest) * step / (jnp.pi * c)
    return jnp.where(hopeless, 0, jnp.log(integral) - jnp.sum(counts[:-1] * jnp.log1p(-gaps * c)))


def _saddle_point(gaps: jax.Array, counts: jax.Array) -> jax.Array:
    """Where M(c) / c is least. Any c below the first pole is valid, but this needs the fewest nodes."""

    def c_at(logit: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(logit) / gaps[-1]

    def slope(logit: jax.Array) -> jax.Array:
        return jnp.sum(counts * gaps * c_at(logit) / (1 - gaps * c_at(logit))) - 1

    return c_at(numerics.bisect(slope, jnp.full_like(gaps[0], -30), jnp.full_like(gaps[0], 10), steps=18))


def on_a_grid(values: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """At most 16,385 values, each rounded up by under 0.1% of itself, or to 2^-16 of the largest."""
    cells = _OCTAVES << _KEPT_BITS
    if len(values) <= cells:
        return values, counts
    largest = jnp.maximum(jnp.max(values), 1e-20)
    grid = largest * jnp.exp2(jnp.arange(-cells, 1, dtype=values.dtype) / (1 << _KEPT_BITS)).at[-1].set(1)
    cell = jnp.minimum(jnp.searchsorted(grid, values), cells)
    return grid, jnp.zeros(cells + 1, jnp.int32).at[cell].add(counts.astype(jnp.int32)).astype(values.dtype)
