"""Add up a kernel over the points, for a block of queries. Most of the package's time goes here."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import programs
from lal_jax.density._kernels import Kernel
from lal_jax.density._points import squared_distances

_FEWEST_PAIRS = 1 << 18  # less work does not repay the longer compilation
_COORDINATES_A_PASS = 16


def terms(
    profile: Callable[[jax.Array], jax.Array],
    queries: jax.Array,
    columns: jax.Array,
    scale: jax.Array,
    skip: jax.Array | None,
    nothing: float = 0,
) -> jax.Array:
    """The profile of each squared distance, (block, n), with `nothing` at each query's point `skip`."""
    values = profile(squared_distances(queries, columns, scale))
    if skip is None:
        return values
    return jnp.where(jnp.arange(values.shape[1])[None] == skip[:, None], nothing, values)


def add_terms(
    kernel: Kernel, queries: jax.Array, columns: jax.Array, scale: jax.Array, skip: jax.Array | None
) -> jax.Array:
    large = len(queries) * columns.shape[1] >= _FEWEST_PAIRS
    tuned = large and programs.tuning_for_cpu() and jnp.result_type(queries, scale) == np.float32
    return (_add_in_slabs if tuned else _add_plainly)(kernel, queries, columns, scale, skip)


def _add_plainly(kernel: Kernel, *arrays: Any) -> jax.Array:
    return terms(kernel.value, *arrays).sum(axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _add_in_slabs(
    kernel: Kernel, queries: jax.Array, columns: jax.Array, scale: jax.Array, skip: jax.Array | None
) -> jax.Array:
    """Slabs of points are added elementwise first, which leaves less to write out and reduce."""
    d, n = columns.shape
    count = min(n, max(1, _COORDINATES_A_PASS // d))
    width = n // count

    def slab(start: int, stop: int) -> jax.Array:
        own = None if skip is None else skip - start
        return terms(kernel.quick_value, queries, columns[:, start:stop], scale, own)

    first, *rest = (slab(i * width, (i + 1) * width) for i in range(count))
    total = _add_rows(sum(rest, first))
    return total + _add_rows(slab(count * width, n)) if n % count else total


@_add_in_slabs.defjvp
def _add_in_slabs_jvp(kernel: Kernel, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(functools.partial(_add_plainly, kernel), primals, tangents)


def _add_rows(values: jax.Array) -> jax.Array:
    """Sum non-negative values. Clearing their sign bits changes none, but keeps their making in one loop.

    Otherwise XLA hands the arithmetic to its library of reductions, which makes a pass for each operation.
    """
    bits = lax.bitcast_convert_type(values, jnp.int32) & np.iinfo(np.int32).max
    return lax.bitcast_convert_type(bits, jnp.float32).sum(axis=1)
