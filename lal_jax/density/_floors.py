"""Columns whose values repeat: their least default bandwidths, and the cells that measure their sets.

On such a column the least volume is a set of pinpoints. A tiny bandwidth gives one. So does a huge bandwidth
on the other columns, which flattens the density until the set barely clears each repeated value.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import order
from lal_jax.density._volume import Region

_STEPS_FOR_FULL_FLOOR = 4  # with fewer, a bandwidth of one step would blur the categories into one
_NORMAL_GAP = 2.5  # the median gap between m normal values, in units of sd / m
_CONSTANT_BANDWIDTH = 1e-3
_BANDWIDTHS_A_SPIKE = 4  # the width of a lone cell, which then holds most of a kernel


class Floors(NamedTuple):
    """Each field has an entry for each column."""

    least: jax.Array  # bandwidth: 0 for continuous values
    cell: jax.Array  # the width that a repeated value stands for: 0 for continuous values
    commonest: jax.Array  # the centre of one cell
    is_rounded: jax.Array  # whether cells tile the axis; if not, there is only that one
    is_final: jax.Array  # whether `least` is the only bandwidth to try

    def applied(self, bandwidths: jax.Array) -> jax.Array:
        """(H, d) bandwidths, with those that the floors rule out replaced."""
        return jnp.where(self.replace(bandwidths), self.least[None], bandwidths)

    def replace(self, bandwidths: jax.Array) -> jax.Array:
        return self.is_final[None] | (bandwidths < self.least[None])

    def lift(self, bandwidth: jax.Array) -> jax.Array:
        """The least factor, from 1 up, at which some column is no longer below its floor."""
        ratios = jnp.where(self.is_final, jnp.inf, self.least / bandwidth)
        return jnp.where(self.is_final.all(), 1, jnp.maximum(ratios.min(), 1))

    def in_cells(self, region: Region) -> Region:
        """The set of those cells whose centres are in the region."""
        cell, anchor = self.cell[None], self.commonest[None]

        def contains(queries: jax.Array) -> jax.Array:
            steps = jnp.round((queries - anchor) / cell)
            is_in_cell = (cell > 0) & (self.is_rounded[None] | (steps == 0))
            return region.contains(jnp.where(is_in_cell, anchor + steps * cell, queries))

        overhang = (self.cell / 2 / region.bandwidth).max()
        return region._replace(contains=contains, reach=region.reach + overhang)


def floors_of(points: jax.Array, width: float) -> Floors:
    """The floors for a kernel of this `width`."""
    n, d = points.shape
    scott = n ** (-1 / (d + 4))
    columns = jnp.repeat(points.T, 2, axis=1) if n == 1 else points.T  # one value has no gaps
    floors = jax.vmap(lambda column: _of_column(column, scott))(order.sort(columns))
    return floors._replace(least=width * floors.least)


def _of_column(ordered: jax.Array, scott: float) -> Floors:
    """For a sorted column and a Gaussian kernel. Scott's rule is `scott` times the spread."""
    n = len(ordered)
    is_new = jnp.pad(ordered[1:] != ordered[:-1], (1, 0), constant_values=True)
    places = jnp.arange(n, dtype=jnp.int32)
    earlier_copies = places - jnp.searchsorted(ordered, ordered)
    singles = (is_new & jnp.roll(is_new, -1)).sum(dtype=jnp.int32)
    commonest, copies = ordered[earlier_copies.argmax()], earlier_copies.max() + 1

    # The commonest value is left out, since one that repeats among continuous others makes no grid.
    is_rounded = 2 * singles < n - copies
    has_spike = copies > max(n // 5, 2)
    is_constant = copies == n

    # Only values that repeat mark a grid, so a few stray ones do not make it look finer.
    gap, steps = _usual_gap(ordered, jnp.where(is_rounded, earlier_copies == 1, is_new))
    steps = jnp.where(is_rounded, jnp.maximum(steps, _steps_on_grid(ordered, commonest, gap)), steps)
    spread = gap * (steps + 1) / _NORMAL_GAP
    wanted = jnp.where(is_rounded, gap, scott * spread)
    least = jnp.minimum(wanted, gap * steps / _STEPS_FOR_FULL_FLOOR)
    least = jnp.where(is_rounded | has_spike, least, 0)

    # Beside a constant any other value should stand out, but the floats must resolve the bandwidth.
    resolution = jnp.finfo(ordered.dtype).eps * jnp.abs(commonest)
    narrow = jnp.maximum(64 * resolution, _CONSTANT_BANDWIDTH)
    least = jnp.where(is_constant, narrow, least)
    cell = jnp.where(is_rounded, gap, _BANDWIDTHS_A_SPIKE * least)
    cell = jnp.where(cell > 2 * resolution, cell, 0)  # the floats' own grid needs no cells
    # A wider kernel would blur two categories into one, and the volume need not show it.
    is_binary = is_rounded & (steps == 1)
    return Floors(least, cell, commonest, is_rounded, is_final=is_constant | is_binary)


def _steps_on_grid(ordered: jax.Array, anchor: jax.Array, gap: jax.Array) -> jax.Array:
    """One less than the number of the grid's places that hold a value, even a single one."""
    places = lax.stop_gradient((ordered - anchor) / gap)
    nearest = jnp.round(places)
    held = order.sort(jnp.where(jnp.abs(places - nearest) < 0.01, nearest, jnp.inf))
    is_step = (held[1:] > held[:-1]) & jnp.isfinite(held[1:])
    return is_step.sum(dtype=ordered.dtype)


def _usual_gap(ordered: jax.Array, marks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The median gap between the marked values, and the number of gaps."""
    marked = order.sort(jnp.where(marks, ordered, jnp.inf))
    gaps, is_gap = jnp.diff(marked), jnp.isfinite(marked[1:])
    rising = order.sort(jnp.where(is_gap, gaps, jnp.inf))
    count = is_gap.sum(dtype=jnp.int32)

    # Arithmetic on rounded values splits each into several, as 0.4 - 0.1 differs from 0.5 - 0.2.
    wide = rising[(count - 1) - (count + 8) // 10]  # nine tenths of the way up
    is_split = is_gap & (gaps < 1e-3 * wide) & (gaps < 1e-3 * jnp.abs(marked[1:]))
    splits = is_split.sum(dtype=jnp.int32)
    steps = count - splits
    median = rising[splits + (steps - 1) // 2]
    return jnp.where(steps > 0, median, 0), steps.astype(ordered.dtype)
