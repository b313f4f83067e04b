"""NumPy's vectorised sort and partition as CPU kernels.

XLA's own CPU sort is about twenty times slower. `jax.pure_callback` can hang on one core, so these use
`buffer_callback`, which also spares a copy.
"""

from __future__ import annotations

import functools
import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import programs
from lal_jax._core.order import _host_order

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # the API is experimental
    buffer_callback = None  # type: ignore[assignment]

_BLOCK_ELEMENTS = 1 << 19  # fits the cache, yet keeps threads from queueing for the GIL
_THREAD_ELEMENTS = 1 << 18  # the least work that pays for starting a thread


def on_cpu_or_xla(
    kernel: Callable[..., None], xla: Callable[..., jax.Array], shape: tuple[int, ...], *arrays: jax.Array
) -> jax.Array:
    """Run `kernel(out, *arrays)` on the CPU and `xla(*arrays)` elsewhere, along the last axis."""
    if buffer_callback is None or programs.is_pure_xla():
        return xla(*arrays)

    def callback(_: Any, out: Any, *buffers: Any) -> None:
        kernel(*(np.asarray(buffer).reshape(-1, buffer.shape[-1]) for buffer in (out, *buffers)))

    def cpu(*arrays: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(shape, arrays[0].dtype)
        out = buffer_callback(callback, result, vmap_method="broadcast_all")(*arrays)
        # A callback's result does not say how it is sharded; this takes that from the inputs at no cost.
        for array in arrays:
            out = jnp.where(jnp.ones_like(array[..., :1], bool), out, 0)
        return out

    return lax.platform_dependent(*arrays, cpu=cpu, default=xla)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork keeps no threads."""
    return ThreadPoolExecutor(os.cpu_count(), f"lal_jax_{process}")


def _for_each_block(work: Callable[[slice], None], rows: np.ndarray) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = max(1, min(cores, len(rows), rows.size // _THREAD_ELEMENTS))
    step = math.ceil(len(rows) / (threads * math.ceil(rows.size / (threads * _BLOCK_ELEMENTS))))
    blocks = deque(slice(start, start + step) for start in range(0, len(rows), step))

    def drain() -> None:
        while True:
            try:
                block = blocks.popleft()
            except IndexError:
                return
            work(block)

    running = []
    try:
        try:
            for _ in range(threads - 1):  # NumPy releases the GIL while it sorts
                running.append(_pool(os.getpid()).submit(drain))
        except RuntimeError as error:
            if "shutdown" not in str(error):  # pools close before exit handlers run, which then work alone
                raise
        drain()
    finally:  # the buffers must outlive every helper
        for helper in running:
            if not helper.cancel():
                helper.result()


def sort_rows(out: np.ndarray, rows: np.ndarray) -> None:
    def work(block: slice) -> None:
        out[block] = rows[block]
        _host_order.sort_in_place(out[block])

    _for_each_block(work, rows)


def argsort_rows(out: np.ndarray, keys: np.ndarray) -> None:
    def work(block: slice) -> None:
        if keys.itemsize == 8:
            out[block] = keys[block].argsort(axis=1, kind="stable")
            return
        packed = keys[block].astype(np.int64)  # the index rides in the low half, since sort beats argsort
        packed <<= 32
        packed |= np.arange(keys.shape[1])
        _host_order.sort_in_place(packed)
        out[block] = packed

    _for_each_block(work, keys)


def select_rows(out: np.ndarray, rows: np.ndarray, indices: np.ndarray) -> None:
    def work(block: slice) -> None:
        out[block] = _host_order.select(rows[block], indices[block])

    _for_each_block(work, rows)
