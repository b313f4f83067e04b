"""Sorting, order statistics and counts along the last axis, on any device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import native, programs
from lal_jax._core.inputs import AnyArray

_FEW_RANKS = 2  # beyond this, one sort beats counting passes
_FEW_THRESHOLDS = 32  # beyond this, one sort beats comparing with each


def sort(values: AnyArray) -> Any:
    """Floats or signed integers in ascending order, NaN last."""
    if values.size == 0:
        return values
    if isinstance(values, np.ndarray) and _suits_host(values):
        return native.host_call("sort", values)
    return _sort(jnp.asarray(values))


def _suits_host(values: AnyArray) -> bool:
    return values.dtype in (np.float32, np.float64) and native.has_kernels()


def _by_rows(
    name: str, xla: Callable[..., jax.Array], shape: tuple[int, ...], *arrays: jax.Array
) -> jax.Array:
    result = jax.ShapeDtypeStruct(shape, arrays[0].dtype)
    return native.on_cpu_or(xla, functools.partial(native.call, name, result, batching="rows"), *arrays)


@jax.custom_jvp
def _sort(values: jax.Array) -> jax.Array:
    return _by_rows("sort", _xla_sort, values.shape, values)


@_sort.defjvp
def _sort_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _sort(*primals), jnp.take_along_axis(*tangents, argsort(*primals), axis=-1)


def argsort(values: jax.Array) -> jax.Array:
    """The stable ascending order of floats, NaN last, or of signed integers."""
    values = lax.stop_gradient(values)
    keys = values
    if jnp.issubdtype(values.dtype, jnp.floating):
        keys = _to_keys(values)
        keys = jnp.where(keys == -1, 0, keys)  # -0.0 ties with 0.0
    if values.size == 0:
        return jnp.zeros(values.shape, int)
    return _by_rows("argsort", lambda x: jnp.argsort(x).astype(x.dtype), keys.shape, keys).astype(int)


def order_statistics(values: AnyArray, ranks: AnyArray) -> Any:
    """The ranks-th smallest of each row, counted from 1; NaN for a row that holds one.

    values is (..., n) and ranks is (..., L). Ranks are clipped to 1..n, so callers must handle the others.
    """
    shape = values.shape[:-1] + ranks.shape[-1:]
    xp = programs.array_module(values, ranks)
    if values.size == 0 or ranks.size == 0:
        return xp.full(shape, np.inf, values.dtype)
    indices = xp.minimum(xp.maximum(ranks, 1), values.shape[-1]) - 1
    indices = indices if indices.shape == shape else xp.broadcast_to(indices, shape)
    if xp is np and _suits_host(values):
        return native.host_call("select", np.asarray(values), indices)
    return _select(jnp.asarray(values), indices.astype(np.int32) if values.shape[-1] < 2**31 else indices)


@jax.custom_jvp
def _select(values: jax.Array, indices: jax.Array) -> jax.Array:
    return _by_rows("select", _xla_select, indices.shape, values, indices)


@_select.defjvp
def _select_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    values, indices = primals
    selected = _select(values, indices)
    if indices.shape[-1] == 1:
        sources = jnp.argmax(values == selected, axis=-1, keepdims=True)
    else:
        sources = jnp.take_along_axis(argsort(values), indices, axis=-1)
    return selected, jnp.take_along_axis(tangents[0], sources, axis=-1)


def count_at_most(values: AnyArray, thresholds: jax.Array) -> jax.Array:
    """How many of values (..., n) are <= each of thresholds (L,). NaN values are not counted."""
    if thresholds.size <= _FEW_THRESHOLDS or programs.is_spread(values):
        columns = thresholds.reshape((1,) * (values.ndim - 1) + (-1, 1))
        return jnp.sum(values[..., None, :] <= columns, axis=-1)
    search = jnp.vectorize(lambda row: jnp.searchsorted(row, thresholds, "right"), signature="(n)->(l)")
    return search(sort(values)).astype(int)


def _to_keys(values: jax.Array) -> jax.Array:
    """Integers in the order of the floats, NaN last. They compare faster than floats do."""
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(jnp.isnan(values), jnp.iinfo(bits.dtype).max, _flip_negatives(bits))


def _flip_negatives(bits: jax.Array) -> jax.Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _from_keys(keys: jax.Array, dtype: jnp.dtype) -> jax.Array:
    return lax.bitcast_convert_type(_flip_negatives(keys), dtype)


def _xla_sort(values: jax.Array) -> jax.Array:
    if jnp.issubdtype(values.dtype, jnp.integer):
        return lax.sort(values, dimension=values.ndim - 1, is_stable=False)
    return _from_keys(lax.sort(_to_keys(values), dimension=values.ndim - 1, is_stable=False), values.dtype)


def _xla_select(values: jax.Array, indices: jax.Array) -> jax.Array:
    if indices.shape[-1] > _FEW_RANKS and not programs.is_spread(values):
        selected = jnp.take_along_axis(_xla_sort(values), indices, axis=-1)
    else:  # a CPU is bound by the comparisons, and an accelerator by its passes over memory
        bits = 4 if indices.shape[-1] <= _FEW_RANKS else 2
        keys = programs.for_each_platform(
            lambda on_cpu: search_by_counting(values, indices, 1 if on_cpu else bits)
        )
        selected = _from_keys(keys, values.dtype)
    return jnp.where(jnp.isnan(values).any(axis=-1, keepdims=True), jnp.nan, selected)


def search_by_counting(values: jax.Array, indices: jax.Array, bits: int) -> jax.Array:
    """The largest key with at most `indices` keys below it, `bits` bits in a pass. Shards exchange only
    counts.
    """
    keys = _to_keys(values)
    info = jnp.iinfo(keys.dtype)
    digits = jnp.arange(1, 2**bits, dtype=keys.dtype).reshape((1,) * indices.ndim + (-1,))

    def refine(found: jax.Array, shift: jax.Array) -> tuple[jax.Array, None]:
        trials = found[..., None] + (digits << shift)  # the first pass wraps round from the least integer
        below = jnp.sum(
            keys[..., None, :] < trials.reshape(*found.shape[:-1], -1, 1), axis=-1, dtype=indices.dtype
        )
        digit = jnp.sum(below.reshape(trials.shape) <= indices[..., None], axis=-1, dtype=keys.dtype)
        return found + (digit << shift), None

    start = programs.varying_together(jnp.full(indices.shape, info.min, keys.dtype), keys, indices)
    return lax.scan(refine, start, jnp.arange(0, info.bits, bits, dtype=keys.dtype)[::-1])[0]
