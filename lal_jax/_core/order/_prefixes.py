"""Ranks and order statistics of every prefix of one row, in log n passes of a wavelet matrix.

Each value is known by its place in the sorted row. A pass splits the row, stably, by one bit of those places.
A prefix's values with the same leading bits stay next to each other, so each prefix follows one range.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import programs
from lal_jax._core.order._sorting import argsort


def running_order_statistics(values: jax.Array, ranks: jax.Array) -> jax.Array:
    """The ranks[t]-th smallest of values[: t + 1], for ranks from 1 to t + 1."""
    rising = argsort(values)
    places = _scattered(jnp.arange(len(values), dtype=jnp.int32), rising)
    return values[rising][_descend(places, lambda bit, below: below < ranks)[0]]


def running_counts(values: jax.Array, used: jax.Array) -> tuple[jax.Array, ...]:
    """How many used values of values[: t + 1] lie below values[t], and how many equal it."""
    places = jnp.where(used, _first_places(values), len(values))
    return _descend(places, lambda bit, below: places & bit != 0)[1:]


def _first_places(values: jax.Array) -> jax.Array:
    """Each value's first place in the sorted row."""
    rising = argsort(values)
    ordered = values[rising]
    is_new = jnp.pad(ordered[1:] != ordered[:-1], (1, 0))
    firsts = lax.cummax(jnp.where(is_new, jnp.arange(len(values), dtype=jnp.int32), 0))
    return _scattered(firsts, rising)


def _scattered(values: jax.Array, permutation: jax.Array) -> jax.Array:
    return jnp.zeros_like(values).at[permutation].set(values, unique_indices=True)


def _descend(places: jax.Array, goes_up: Callable[..., jax.Array]) -> tuple[jax.Array, ...]:
    """For each prefix: the place that `goes_up` leads to, and how many of its values lie below and at it."""
    positions = jnp.arange(len(places), dtype=jnp.int32)

    def split(state: tuple[jax.Array, ...], bit: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        row, start, stop, found, below = state
        is_high = row & bit != 0
        lows = jnp.pad(jnp.cumsum(~is_high, dtype=jnp.int32), (1, 0))

        def moved(position: jax.Array, lows_before: jax.Array, up: jax.Array) -> jax.Array:
            return jnp.where(up, lows[-1] + position - lows_before, lows_before)

        first, last = lows[start], lows[stop]
        up = goes_up(bit, below + last - first)
        return (
            _scattered(row, moved(positions, lows[:-1], is_high)),
            moved(start, first, up),
            moved(stop, last, up),
            jnp.where(up, found | bit, found),
            jnp.where(up, below + last - first, below),
        ), None

    zero, bits = jnp.zeros_like(places), 1 << jnp.arange(len(places).bit_length(), dtype=jnp.int32)
    whole = programs.varying_together((places, zero, positions + 1, zero, zero))
    _, start, stop, found, below = lax.scan(split, whole, bits[::-1])[0]
    return found, below, stop - start
