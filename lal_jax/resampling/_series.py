"""Resamples of a series, made of blocks that wrap round its end (Politis and Romano, 1992 and 1994)."""

from __future__ import annotations

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, native, programs, results
from lal_jax._core.inputs import AnyArray
from lal_jax.resampling import _draws
from lal_jax.resampling._autocovariance import BlockKind, best_lengths


@results.pytree
class Blocks:
    """Blocks of a fixed `length`, or of geometric lengths with that mean. At most `most` fill the n rows."""

    length: AnyArray
    n: int = results.static_field()
    most: int = results.static_field()
    circular: bool = results.static_field()

    def draw(self, seed: jax.Array, stream: int = 0) -> tuple[jax.Array, jax.Array]:
        """Where each block starts in the series, and the edges of the blocks in the resample."""
        starts = _draws.indices(seed, self.most, self.n, 2 * stream).astype(jnp.int32)
        if self.circular:
            ends = self.length * jnp.arange(1, self.most, dtype=jnp.float32)
            ends = jnp.where(
                ends < self.n,
                self.length.astype(jnp.int32) * jnp.arange(1, self.most, dtype=jnp.int32),
                self.n,
            )
        else:
            words = native.random_words(seed, self.most, 4 * stream + 2)[:-1]
            uniform = (words.astype(jnp.float32) + 0.5) / 2.0**32
            lengths = 1 + jnp.log(uniform) / jnp.log1p(-1 / self.length)
            ends = jnp.minimum(jnp.cumsum(jnp.minimum(lengths, self.n).astype(jnp.int32)), self.n)
            if self.n * self.most >= 2**31:  # the sum may wrap round, long after the rows are filled
                ends = jax.lax.cummax(ends)
        return starts, jnp.pad(ends, 1, constant_values=(0, self.n))

    def indices(self, seed: jax.Array, stream: int = 0) -> jax.Array:
        return block_indices(*self.draw(seed, stream), self.n)

    def mean_errors(self, seeds: jax.Array, deviations: jax.Array) -> jax.Array:
        """Each resample's mean of centred rows, (n, ...), from two running sums for each block."""
        running = jnp.cumsum(
            jnp.concatenate([jnp.zeros_like(deviations[:1]), deviations, deviations]), axis=0
        )

        def of_resample(seed: jax.Array) -> jax.Array:
            starts, edges = self.draw(seed)
            return (_draws.take(running, starts + jnp.diff(edges)) - _draws.take(running, starts)).sum(axis=0)

        columns = deviations[0].size
        padded = columns if deviations.ndim == 1 else max(columns, 128)  # as a TPU lays out a last axis
        size = programs.block_size(self.most * padded, cpu_elements=(1 << 18) * padded // columns)
        return programs.map_blocks(of_resample, seeds, size) / self.n


def block_indices(starts: jax.Array, edges: jax.Array, n: int) -> jax.Array:
    """The rows of the resample in which block j runs from `edges[j]` to `edges[j + 1]`."""
    jumps = (
        jnp.zeros(n, starts.dtype).at[edges[:-1]].add(jnp.diff(starts - edges[:-1], prepend=0), mode="drop")
    )
    rows = jnp.arange(n, dtype=starts.dtype) + jnp.cumsum(jumps, dtype=starts.dtype)
    return jnp.where(rows < n, rows, rows - n)


def as_blocks(
    block_length: float | Literal["auto"], blocks: BlockKind, series: tuple[AnyArray, ...]
) -> Blocks:
    """With "auto", the longest of the lengths that suit the series' columns."""
    inputs.check_option(blocks, BlockKind, "blocks")
    n, circular = len(series[0]), blocks == "circular"
    length: AnyArray
    if isinstance(block_length, str):
        inputs.check_option(block_length, Literal["auto"], "block_length, if it is no number,")
        fixed = [jax.lax.stop_gradient(jnp.asarray(x, float)) for x in series]  # a length only picks rows
        lengths = [best_lengths(x, blocks).max().astype(jnp.float32) for x in fixed]
        length = jnp.nan_to_num(jnp.stack(lengths).max(), nan=1.0)  # NaN data spoil the result themselves
        length = jnp.ceil(length) if circular else length
    else:
        inputs.require_concrete(
            'block_length sets a shape, so it cannot be traced. Pass a number, or "auto".', block_length
        )
        length = inputs.as_scalar(inputs.as_array(block_length, "block_length"), "block_length")
        inputs.require(
            lambda b: (b >= 1) & (b <= n), f"block_length must lie between 1 and the {n:,} rows.", length
        )
        inputs.require(
            lambda b: (b % 1 == 0) | (not circular), "block_length must be whole for circular blocks.", length
        )
        length = np.asarray(length, np.float32)
        if length > max(n / 3, 1):
            inputs.warn(
                f"Fewer than three blocks of {length:g} fit in the {n:,} rows, so the resamples are nearly "
                "the series itself, and the result is far too confident. Pass a shorter block_length."
            )
    if not inputs.is_concrete(length):
        return Blocks(length, n, n, circular)
    expected = n / float(length)
    most = math.ceil(expected if circular else expected + 8 * math.sqrt(expected) + 20)  # more: under 10^-14
    coarse = 1 << max(most.bit_length() - 3, 0)  # so that similar lengths share a program
    return Blocks(length, n, min(n, programs.divide_up(most, coarse) * coarse), circular)
