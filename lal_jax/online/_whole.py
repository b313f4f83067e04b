"""Run a state over whole arrays: any number of streams, at any number of levels."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax.online._state import Stream, marked_invalid


def over_streams(
    start: Callable[..., Stream],
    losses: ArrayLike,
    levels: dict[str, AnyArray],
    axis: int,
    where: ArrayLike | None,
) -> Any:
    """The readings of `start(n, **level)`, in the shape of the losses and then of the levels."""
    if axis is None or isinstance(axis, tuple | list):
        raise TypeError(f"axis must be one whole number, the axis of time; got {axis}.")
    sample = ranks.as_sample(losses, axis=axis, where=where)
    shape, n = inputs.broadcast_shape(**levels), sample.losses.shape[-1]
    if 0 in shape:
        raise ValueError(f"{' and '.join(levels)} must not be empty.")
    flat = [programs.array_module(x).broadcast_to(x, shape).ravel() for x in levels.values()]
    states = [start(max(n, 1), **dict(zip(levels, level, strict=True))) for level in zip(*flat, strict=True)]
    states[0]._check_range(sample)
    return _run(states, sample, shape, int(axis) % sample.losses.ndim)


@jax.jit(static_argnames=("level_shape", "axis"))
def _run(states: list[Stream], sample: ranks.Sample, level_shape: tuple[int, ...], axis: int) -> Any:
    *batch, n = sample.losses.shape
    rows, used = math.prod(batch), jnp.broadcast_to(sample.used(), sample.losses.shape)
    padding = (0, int(not rows)), (0, int(not n))  # an empty array still needs its results' types
    losses, used = (jnp.pad(x.reshape(rows, n), padding) for x in (sample.losses, used))

    def one_stream(state: Stream, losses: jax.Array, used: jax.Array, row: jax.Array) -> Any:
        if batch and "seed" in state.settings:
            key = jax.random.fold_in(
                jax.random.wrap_key_data(state.settings["seed"], impl="threefry2x32"), row
            )
            state = dataclasses.replace(state, settings={**state.settings, "seed": jax.random.key_data(key)})
        losses, taken, invalid, _ = state._sort_out(losses, used)
        bad = state._invalid_from(invalid) | ~state.settings["valid"]
        return marked_invalid(state._finish(state._readings(losses, taken)), bad)

    def one_level(state: Stream) -> Any:
        items = losses, used, jnp.arange(len(losses))
        size = programs.block_size(n + sum(np.size(x) for x in jax.tree.leaves(state.memory)))
        return programs.map_blocks(lambda item: one_stream(state, *item), items, size if rows > 1 else 1)

    def arranged(readings: jax.Array) -> jax.Array:
        by_stream = jnp.moveaxis(readings[:, :rows, :n], 0, -1).reshape(*batch, n, *level_shape)
        return jnp.moveaxis(by_stream, len(batch), axis)

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    return jax.tree.map(arranged, jax.lax.map(one_level, stacked))
