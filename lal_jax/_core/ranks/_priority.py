"""The order of candidates, also where their limits are infinite."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, programs
from lal_jax._core.inputs import AnyArray
from lal_jax._core.ranks._means import mean_of
from lal_jax._core.ranks._ranks import Levels
from lal_jax._core.ranks._sample import Sample, limit_of, take_ranks

RuleName: TypeAlias = Literal["limit", "quantile", "mean"]
T = TypeVar("T")


class Priority(NamedTuple):
    """What a candidate is ranked by: first the lower `tier`, then the lower `value`.

    The value is its limit in tier 0. Where that is infinite, it is the uncorrected limit in tier 1, or
    failing that the largest loss in tier 2. Tier 3 is for NaN, and is never picked. A mean or a
    score is in tier 0, unless it is infinite. With groups, the worst one counts.
    """

    tier: jax.Array
    value: jax.Array

    @classmethod
    def last(cls) -> Priority:
        return cls(jnp.full((), 3, jnp.int32), jnp.zeros((), float))


def priority_by(by: RuleName | AnyArray, limits: jax.Array, sample: Sample, levels: Levels) -> Priority:
    """`by` names a rule or holds a score for each row. `limits` are the sample's corrected ones."""
    sample = sample._replace(losses=programs.stop_gradient(sample.losses))
    limits = programs.stop_gradient(limits)
    if isinstance(by, str) and by != "mean":
        lead = limits if by == "limit" else nan_together(limit_of(sample, levels), limits)[0]
        fallbacks = only_if(inputs.fetched(lead) == np.inf, lambda: _fallbacks(sample, levels), (lead, lead))
        priority = ranked(lead, *fallbacks)
    else:
        priority = scored(mean_of(sample) if isinstance(by, str) else by, limits)
    if sample.groups is None:
        return priority
    return _worst(priority, sample.counts(len(levels.shape)), axis=sample.losses.ndim - 1)


def only_if(needed: AnyArray, compute: Callable[[], T], otherwise: T) -> T:
    """For a result that is of use only where it is needed."""
    if inputs.is_concrete(needed):
        return compute() if np.asarray(needed).any() else otherwise
    return lax.cond(programs.any_in_batch(needed.any()), compute, lambda: otherwise)


def _fallbacks(sample: Sample, levels: Levels) -> tuple[jax.Array, jax.Array]:
    plain = limit_of(sample, levels)
    return plain, largest_loss(sample, plain, sample.counts())


@native.on_host_or_jit
def largest_loss(sample: Sample, like: jax.Array, counts: jax.Array) -> jax.Array:
    xp = programs.array_module(sample, like)
    if sample.groups is None:
        largest = xp.max(sample.losses, axis=-1, where=sample.used(), initial=-np.inf)
    else:
        largest = take_ranks(sample, xp.maximum(counts, 1), counts)
    largest = xp.where(counts > 0, largest, np.inf)
    return xp.broadcast_to(inputs.with_trailing(largest, like.ndim - largest.ndim), like.shape)


@native.on_host_or_jit
def nan_together(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    xp = programs.array_module(a)
    return xp.where(xp.isnan(b), np.nan, a), xp.where(xp.isnan(a), np.nan, b)


@native.on_host_or_jit
def scored(scores: jax.Array, limits: jax.Array) -> Priority:
    xp = programs.array_module(scores, limits)
    scores = inputs.with_trailing(programs.stop_gradient(scores), limits.ndim - scores.ndim)
    invalid = xp.isnan(scores) | xp.isnan(limits)
    endless = scores == np.inf  # one infinite loss makes every mean so, and then the limits must decide
    value = xp.where(endless, limits.astype(inputs.default_float()), scores.astype(inputs.default_float()))
    return Priority(
        xp.where(invalid, 3, xp.where(endless, 1, 0)).astype(np.int32), xp.where(invalid, 0, value)
    )


@native.on_host_or_jit
def _worst(priority: Priority, counts: jax.Array, *, axis: int) -> Priority:
    """Among the groups that have examples, if any has."""
    xp = programs.array_module(priority, counts)
    tiers = xp.where((counts > 0) | (counts == 0).all(axis=axis, keepdims=True), priority.tier, -1)
    last = tiers == tiers.max(axis=axis, keepdims=True)
    return Priority(tiers.max(axis=axis), xp.max(priority.value, axis=axis, where=last, initial=-np.inf))


@native.on_host_or_jit
def ranked(limits: jax.Array, plain: jax.Array, largest: jax.Array) -> Priority:
    xp = programs.array_module(limits)
    tiers = [limits < np.inf, xp.isnan(limits), plain < np.inf]
    tier = xp.select(tiers, [0, 3, 1], 2).astype(np.int32)
    return Priority(
        tier, xp.select(tiers, [limits, xp.zeros_like(limits), plain], largest).astype(inputs.default_float())
    )
