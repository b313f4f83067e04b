"""Mapping in blocks, so that memory follows the inputs and outputs rather than the work between them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core.programs._machine import device_memory
from lal_jax._core.programs._needs import Needs
from lal_jax._core.programs._platform import for_each_platform


class BlockSize(NamedTuple):
    """How many items to process at once: enough to fill a CPU's cache, or to keep an accelerator busy."""

    cpu: int
    accelerator: int

    def on(self, cpu: bool) -> int:
        return self.cpu if cpu else self.accelerator


def block_size(elements_per_item: int, *, cpu_elements: int = 1 << 18) -> BlockSize:
    return BlockSize(*(max(1, budget // max(1, elements_per_item)) for budget in (cpu_elements, 1 << 25)))


def block_size_for(needs: Needs, *, cpu_elements: int = 1 << 18) -> BlockSize:
    """For a user's function. The compiler's own copies, and the user's other arrays, need room too."""
    if not needs.vectorises:
        return BlockSize(1, 1)
    cpu, accelerator = block_size(needs.largest_array, cpu_elements=cpu_elements)
    fitting = (max(1, room // (4 * needs.live)) for room in (1 << 26, device_memory(False) // 3))
    # Scalars gain nothing from more, and loops over tens of thousands of them took three times as long.
    return BlockSize(*map(min, (min(cpu, 1 << 12), accelerator), fitting))


def with_block_size(work: Callable[[int], Any], size: int | BlockSize, length: int) -> Any:
    """`work(size)` for `length` items, with the size that suits the platform that it is compiled for."""
    if not isinstance(size, BlockSize):
        return work(size)
    if even_blocks(length, size.cpu) == even_blocks(length, size.accelerator):
        return work(size.cpu)
    return for_each_platform(lambda on_cpu: work(size.on(on_cpu)))


def divide_up(count: int, divisor: int) -> int:
    return -(-count // divisor)


def even_blocks(length: int, largest: int) -> tuple[int, int]:
    """The number and size of the fewest equal blocks, of at most `largest` items, that hold `length`."""
    count = max(1, divide_up(length, largest))
    return count, divide_up(length, count)


def pad_rows(rows: jax.Array, length: int) -> jax.Array:
    """Repeat the last row up to `length`. Zeros might be input that the mapped function cannot take."""
    missing = length - len(rows)
    return (
        jnp.concatenate([rows, jnp.broadcast_to(rows[-1:], (missing, *rows.shape[1:]))]) if missing else rows
    )


def map_blocks(function: Callable[[Any], Any], items: object, size: int | BlockSize) -> Any:
    """`jax.vmap(function)(items)`, at most `size` items at a time."""

    def work(size: int) -> Any:
        return lax.map(function, items) if size == 1 else _map_batches(jax.vmap(function), items, size)

    return with_block_size(work, size, len(jax.tree.leaves(items)[0]))


def map_batches(function: Callable[[Any], Any], items: object, size: int | BlockSize) -> Any:
    """`function(items)` for a function that treats rows independently, at most `size` rows at a time."""
    return with_block_size(
        functools.partial(_map_batches, function, items), size, len(jax.tree.leaves(items)[0])
    )


def _map_batches(function: Callable[[Any], Any], items: object, size: int) -> Any:
    length = len(jax.tree.leaves(items)[0])
    count, size = even_blocks(length, size)
    if count == 1:
        return function(items)
    blocks = jax.tree.map(lambda x: pad_rows(x, count * size).reshape(count, size, *x.shape[1:]), items)
    return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:length], lax.map(function, blocks))


def map_slices(function: Callable[[Any], jax.Array], items: object, size: int) -> jax.Array:
    """As `map_batches`, with no copy of the items. A gradient would pass over them for each slice."""
    length = len(jax.tree.leaves(items)[0])
    count, size = even_blocks(length, size)
    if count == 1:
        return function(items)

    def sliced(start: jax.Array) -> jax.Array:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), items))

    results = lax.map(sliced, jnp.minimum(size * jnp.arange(count), length - size))  # the last two overlap
    return jnp.concatenate(
        [results[:-1].reshape(-1, *results.shape[2:]), results[-1, count * size - length :]]
    )


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """The flag, or under `vmap` whether any is set. `lax.cond` on a batched flag would run both branches."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags.any()), False
