"""Mean losses. They break ties between candidates, and show when a pick by the limit is a poor one."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, native, programs
from lal_jax._core.inputs import AnyArray
from lal_jax._core.ranks._sample import Sample

KEY_BITS = 22


def mean_of(sample: Sample) -> jax.Array:
    """Each row's mean loss, or that of its worst group; inf where it has none."""
    return _worst_mean(sample._replace(losses=programs.stop_gradient(sample.losses)), sample.counts())


@native.on_host_or_jit
def _worst_mean(sample: Sample, counts: jax.Array) -> jax.Array:
    xp = programs.array_module(sample, counts)
    means = _averages(sample, sample.losses, counts)
    means = xp.where(xp.isnan(means), np.inf, means)
    present = xp.broadcast_to(counts.reshape(*counts.shape[: means.ndim - 1], -1) > 0, means.shape)
    return xp.where(present.any(axis=-1), xp.max(means, axis=-1, where=present, initial=-np.inf), np.inf)


def _averages(sample: Sample, values: AnyArray, counts: AnyArray) -> AnyArray:
    """As (..., groups), with one group if there are none."""
    xp = programs.array_module(sample, values, counts)
    values = values.astype(inputs.default_float(), copy=False)
    values = values if sample.mask is None else xp.where(sample.mask, values, 0)
    counts = xp.maximum(counts, 1).astype(values.dtype)
    return (
        (values.sum(axis=-1) / counts)[..., None]
        if sample.groups is None
        else sample.groups.totals(values) / counts
    )


def key_of(value: AnyArray) -> Any:
    """A whole number of `KEY_BITS` bits that rises with the value, and is never 0.

    It keeps four digits, so the order of a sum's terms seldom matters.
    """
    xp = programs.array_module(value)
    bits = xp.asarray(value).astype(np.float32)[None].view(np.int32)
    return (((bits ^ ((bits >> 31) & 0x7FFFFFFF)) >> (32 - KEY_BITS)) + (1 << (KEY_BITS - 1)))[0]


def value_of(key: jax.Array) -> jax.Array:
    bits = (key - (1 << (KEY_BITS - 1))) << (32 - KEY_BITS)
    return (bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32)


class Doubt(NamedTuple):
    """One candidate's mean loss, how far another must lie from it to differ clearly, how many losses exceed
    its limit, and whether those are few."""

    mean: jax.Array
    margin: jax.Array
    above: jax.Array
    rests_on_few: jax.Array


def clear_margin(deviation: AnyArray, count: AnyArray) -> AnyArray:
    """Four standard errors, and a tenth of a standard deviation for very large samples."""
    xp = programs.array_module(deviation, count)
    return deviation * (4 / xp.sqrt(xp.maximum(count, 1)) + 0.1)


@native.on_host_or_jit
def doubt_of(sample: Sample, limit: jax.Array, counts: jax.Array) -> Doubt:
    xp = programs.array_module(sample, limit, counts)
    own = np.zeros(1, np.int32) if sample.groups is None else sample.groups.labels
    limits, sizes = limit.reshape(-1), counts.reshape(-1).astype(inputs.default_float())
    means = _averages(sample, sample.losses, counts)
    finite = xp.isfinite(means)
    squares = _averages(
        sample, xp.square(sample.losses.astype(means.dtype) - xp.where(finite, means, 0)[own]), counts
    )
    margins = xp.where(finite, clear_margin(xp.sqrt(squares), sizes), 0)
    above = _averages(sample, sample.losses > limits[own], xp.ones_like(counts))
    worst, highest = (xp.argmax(xp.where(sizes > 0, x, -np.inf)) for x in (means, limits))
    return Doubt(
        means[worst], margins[worst], above[highest], above[highest] <= xp.maximum(sizes[highest] / 10, 10)
    )
