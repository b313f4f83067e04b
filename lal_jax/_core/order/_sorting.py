"""Sorting, order statistics and counts along the last axis, on any device."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core.order._cpu import argsort_rows, on_cpu_or_xla, select_rows, sort_rows

_FEW_RANKS = 2  # beyond this, one sort beats counting passes
_FEW_THRESHOLDS = 32  # beyond this, one sort beats comparing with each


@jax.custom_jvp
def sort(values: jax.Array) -> jax.Array:
    """Floats or signed integers in ascending order, NaN last."""
    if values.size == 0:
        return values
    return on_cpu_or_xla(sort_rows, _xla_sort, values.shape, values)


@sort.defjvp
def _sort_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return sort(*primals), jnp.take_along_axis(*tangents, jnp.argsort(*primals), axis=-1)


def argsort(values: jax.Array) -> jax.Array:
    """The stable ascending order of floats, NaN last, or of signed integers."""
    values = lax.stop_gradient(values)
    keys = (
        _to_keys(jnp.where(values == 0, 0, values)) if jnp.issubdtype(values.dtype, jnp.floating) else values
    )
    if values.size == 0:
        return jnp.zeros(values.shape, int)
    return on_cpu_or_xla(argsort_rows, lambda x: jnp.argsort(x).astype(x.dtype), keys.shape, keys).astype(int)


def order_statistics(values: jax.Array, ranks: jax.Array) -> jax.Array:
    """The ranks-th smallest of each row, counted from 1; NaN for a row that holds one.

    values is (..., n) and ranks is (..., L). Ranks are clipped to 1..n, so callers must handle the others.
    """
    shape = values.shape[:-1] + ranks.shape[-1:]
    if values.size == 0 or ranks.size == 0:
        return jnp.full(shape, jnp.inf, values.dtype)
    return _select(values, jnp.broadcast_to(jnp.clip(ranks, 1, values.shape[-1]) - 1, shape))


@jax.custom_jvp
def _select(values: jax.Array, indices: jax.Array) -> jax.Array:
    return on_cpu_or_xla(select_rows, _xla_select, indices.shape, values, indices)


@_select.defjvp
def _select_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    values, indices = primals
    selected = _select(values, indices)
    if indices.shape[-1] == 1:
        sources = jnp.argmax(values == selected, axis=-1, keepdims=True)
    else:
        sources = jnp.take_along_axis(jnp.argsort(values), indices, axis=-1)
    return selected, jnp.take_along_axis(tangents[0], sources, axis=-1)


def count_at_most(values: jax.Array, thresholds: jax.Array) -> jax.Array:
    """How many of values (..., n) are <= each of thresholds (L,). NaN values are not counted."""
    if thresholds.size <= _FEW_THRESHOLDS:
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
    if indices.shape[-1] > _FEW_RANKS:
        selected = jnp.take_along_axis(_xla_sort(values), indices, axis=-1)
    else:
        selected = _from_keys(_search_bits(_to_keys(values), indices), values.dtype)
    return jnp.where(jnp.isnan(values).any(axis=-1, keepdims=True), jnp.nan, selected)


def _search_bits(keys: jax.Array, indices: jax.Array) -> jax.Array:
    """The largest key with at most `indices` keys below it, found one bit at a time."""
    info = jnp.iinfo(keys.dtype)

    def refine(found: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        trial = found + step  # the first step wraps the least integer round to zero
        below = jnp.sum(keys[..., None, :] < trial[..., None], axis=-1, dtype=indices.dtype)
        return jnp.where(below <= indices, trial, found), None

    start = jnp.full_like(keys[..., :1] + indices.astype(keys.dtype), info.min)
    return lax.scan(refine, start, 1 << jnp.arange(info.bits, dtype=keys.dtype)[::-1])[0]
