"""The order of candidates, also where their limits are infinite."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, programs
from lal_jax._core.ranks._ranks import Levels
from lal_jax._core.ranks._sample import Sample, limit_of


class Priority(NamedTuple):
    """What a candidate is ranked by: first the lower `tier`, then the lower `value`.

    The value is its limit in tier 0. Where that is infinite, it is the uncorrected limit in tier 1, or
    failing that the largest loss in tier 2. Tier 3 is for NaN, and is never picked.
    """

    tier: jax.Array
    value: jax.Array

    @classmethod
    def last(cls) -> Priority:
        return cls(jnp.full((), 3, jnp.int32), jnp.zeros((), float))

    def beats(self, other: Priority) -> jax.Array:
        return (self.tier < other.tier) | ((self.tier == other.tier) & (self.value < other.value))


def priority_of(limits: jax.Array, sample: Sample, levels: Levels) -> Priority:
    if not inputs.is_concrete(limits):
        limits, sample = lax.stop_gradient(limits), sample._replace(losses=lax.stop_gradient(sample.losses))
        needed = programs.any_in_batch((limits == jnp.inf).any())
        return ranked(limits, *lax.cond(needed, lambda: _fallbacks(sample, levels), lambda: (limits, limits)))
    needed = (np.asarray(limits) == np.inf).any()
    return ranked(limits, *(_fallbacks(sample, levels) if needed else (limits, limits)))


def _fallbacks(sample: Sample, levels: Levels) -> tuple[jax.Array, jax.Array]:
    plain = limit_of(sample, levels)
    return plain, largest_loss(sample, plain)


@native.on_host_or_jit
def largest_loss(sample: Sample, like: jax.Array) -> jax.Array:
    xp = programs.array_module(sample, like)
    largest = xp.max(sample.losses, axis=-1, where=sample.used(), initial=-np.inf)
    largest = xp.where(sample.counts() > 0, largest, np.inf)
    return xp.broadcast_to(inputs.with_trailing(largest, like.ndim - largest.ndim), like.shape)


@native.on_host_or_jit
def ranked(limits: jax.Array, plain: jax.Array, largest: jax.Array) -> Priority:
    xp = programs.array_module(limits)
    tiers = [limits < np.inf, xp.isnan(limits), plain < np.inf]
    tier = xp.select(tiers, [0, 3, 1], 2).astype(np.int32)
    return Priority(
        tier, xp.select(tiers, [limits, xp.zeros_like(limits), plain], largest).astype(inputs.default_float())
    )
