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
_NARROW = 1e-3  # in gaps between values, or in the column's units if it is constant
_BANDWIDTHS_A_SPIKE = 4  # the width of a spike's cell, which then holds most of a kernel
_MOST_SPIKES = 20  # a spike is a value in over a twentieth of the rows
_TIE = 0.02  # between log volumes: about the error of counting them


class Floors(NamedTuple):
    """Each field has an entry for each column."""

    least: jax.Array  # bandwidth: 0 for continuous values
    cell: jax.Array  # the width that a repeated value stands for: 0 for continuous values
    commonest: jax.Array  # the centre of one cell
    spikes: jax.Array  # a row of values, filled up with the commonest
    spread: jax.Array  # of the values between spikes: 0 if it sets no floor
    is_rounded: jax.Array  # whether cells tile the axis; if not, only spikes have them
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

    def tie(self) -> jax.Array:
        """How far apart log volumes may be and still tie. Many bandwidths give the very same cells."""
        has_choice = (self.least > 0) & ~self.is_final
        return jnp.where(has_choice.any(), _TIE, 0).astype(self.least.dtype)

    def in_cells(self, region: Region) -> Region:
        """The set of those cells whose centres are in the region."""
        cell, anchor = self.cell[None], self.commonest[None]

        def contains(queries: jax.Array) -> jax.Array:
            on_grid = anchor + jnp.round((queries - anchor) / cell) * cell
            nearest = jnp.abs(queries[:, :, None] - self.spikes[None]).argmin(axis=-1)
            spike = jnp.take_along_axis(self.spikes.T, nearest, axis=0)
            centres = jnp.where(self.is_rounded[None], on_grid, spike)
            is_in_cell = (cell > 0) & (self.is_rounded[None] | (jnp.abs(queries - spike) <= cell / 2))
            return region.contains(jnp.where(is_in_cell, centres, queries))

        overhang = (self.cell / 2 / region.bandwidth).max()
        return region._replace(contains=contains, reach=region.reach + overhang, cell=self.cell)


class _Gaps(NamedTuple):
    usual: jax.Array  # the median; like `finest`, 0 if there is none
    finest: jax.Array
    number: jax.Array


def floors_of(points: jax.Array, width: float, needed: jax.Array | int = 0) -> Floors:
    """The floors for a kernel of this `width`, and a set that leaves out about `needed` of the points."""
    n, d = points.shape
    scott = n ** (-1 / (d + 4))
    columns = jnp.repeat(points.T, 2, axis=1) if n == 1 else points.T  # one value has no gaps
    floors = jax.vmap(lambda column: _of_column(column, scott, needed))(order.sort(columns))
    return floors._replace(least=width * floors.least)


def _of_column(ordered: jax.Array, scott: float, needed: jax.Array | int) -> Floors:
    """For a sorted column and a Gaussian kernel. Scott's rule is `scott` times the spread."""
    n = len(ordered)
    starts = jnp.searchsorted(ordered, ordered)
    copies = jnp.searchsorted(ordered, ordered, side="right") - starts
    is_new = starts == jnp.arange(n, dtype=starts.dtype)
    commonest = ordered[copies.argmax()]
    is_spike = copies > max(n // _MOST_SPIKES, 2)
    # On JAX 0.12.1, a traced `fill_value` does not lower under two `vmap`s.
    (places,) = jnp.nonzero(is_spike & is_new, size=_MOST_SPIKES, fill_value=-1)
    places = jnp.where(places < 0, copies.argmax(), places)
    others = n - is_spike.sum(dtype=jnp.int32)

    # Only values that repeat mark a grid, so a few stray ones do not make it look finer.
    grid = _gaps(ordered, is_new & (copies > 1))
    is_single = copies == 1
    strays = (is_single & ~_is_whole_steps_on(ordered, grid.finest)).sum(dtype=jnp.int32)
    mostly_repeats = 2 * is_single.sum(dtype=jnp.int32) < n
    # Spikes among continuous others make no grid, however few those others are.
    is_rounded = mostly_repeats & (grid.number > 0) & (10 * strays <= n) & (2 * strays <= others)
    steps = jnp.maximum(grid.number, _steps_on_grid(ordered, commonest, grid.usual))
    grid_floor = jnp.minimum(grid.usual, grid.usual * steps / _STEPS_FOR_FULL_FLOOR)

    has_spikes = ~is_rounded & (n - others > max(n // 5, 2))
    gaps = _gaps(ordered, is_new & ~is_spike)
    spread = gaps.usual * (gaps.number + 1) / _NORMAL_GAP
    spike_floor = jnp.minimum(scott * spread, gaps.usual * gaps.number / _STEPS_FOR_FULL_FLOOR)

    # Where the set holds only spikes any other value should stand out, if the floats can resolve that.
    # The margin of 4 is for the second half: with `needed` isolated points, a set can be the whole space.
    is_constant = copies[0] == n
    are_few = (4 * others <= jnp.asarray(needed, jnp.int32)) | (gaps.number == 0)
    is_narrow = is_constant | (has_spikes & are_few)
    unit = jnp.where(is_constant, 1, _gaps(ordered, is_new).usual)
    resolution = jnp.finfo(ordered.dtype).eps * jnp.abs(commonest)
    narrow = jnp.maximum(64 * resolution, _NARROW * unit)

    least = jnp.select([is_narrow, is_rounded, has_spikes], [narrow, grid_floor, spike_floor])
    cell = jnp.where(is_rounded, grid.usual, _BANDWIDTHS_A_SPIKE * least)
    # A wider kernel would blur two categories into one, and the volume need not show it.
    is_binary = is_rounded & (steps == 1)
    return Floors(
        least=least,
        cell=jnp.where(cell > 2 * resolution, cell, 0),  # the floats' own grid needs no cells
        commonest=commonest,
        spikes=ordered[places],
        spread=jnp.where(has_spikes & ~is_narrow, spread, 0),
        is_rounded=is_rounded,
        is_final=is_narrow | is_binary,
    )


def _is_whole_steps_on(ordered: jax.Array, step: jax.Array) -> jax.Array:
    """Whether each value is one or more whole steps above the last. The first goes by the second."""
    steps = lax.stop_gradient(jnp.diff(ordered) / step)
    is_whole = (steps > 0.5) & (jnp.abs(steps - jnp.round(steps)) < 0.05)
    return jnp.concatenate([is_whole[:1], is_whole])


def _steps_on_grid(ordered: jax.Array, anchor: jax.Array, gap: jax.Array) -> jax.Array:
    """One less than the number of the grid's places that hold a value, even a single one."""
    places = lax.stop_gradient((ordered - anchor) / gap)
    nearest = jnp.round(places)
    held = order.sort(jnp.where(jnp.abs(places - nearest) < 0.01, nearest, jnp.inf))
    is_step = (held[1:] > held[:-1]) & jnp.isfinite(held[1:])
    return is_step.sum(dtype=ordered.dtype)


def _gaps(ordered: jax.Array, marks: jax.Array) -> _Gaps:
    """The gaps between the marked values."""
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
    return _Gaps(
        usual=jnp.where(steps > 0, median, 0),
        finest=jnp.where(steps > 0, rising[splits], 0),
        number=steps.astype(ordered.dtype),
    )
