"""Pick among candidates, with a limit that survives the picking."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, programs
from lal_jax._core.guarantees import _host_ranks as host
from lal_jax._core.guarantees._levels import typed_alpha
from lal_jax._core.guarantees._ranks import Levels
from lal_jax._core.guarantees._sample import Sample, limit_of, take_ranks
from lal_jax._core.guarantees._tail_mean import BEST_CUT, host_rank, tail_mean_ranks
from lal_jax._core.inputs import AnyArray

CORRECTIONS = ("bonferroni", "tail_mean", "split")


@programs.public("lal_jax")
class Selection(NamedTuple):
    """The picked candidate and its limit.

    Attributes:
        index: The pick's row.
        limit: Its limit, which allows for the picking.
        limits: Every candidate's limit.
    """

    index: jax.Array  # type: ignore[assignment]
    limit: jax.Array
    limits: jax.Array


class Standing(NamedTuple):
    """What a candidate is ranked by: first the lower `tier`, then the lower `value`.

    The value is its limit in tier 0. Where that is infinite, it is the uncorrected limit in tier 1, or
    failing that the largest loss in tier 2. Tier 3 is for NaN, and is never picked.
    """

    tier: jax.Array
    value: jax.Array

    @classmethod
    def last(cls) -> Standing:
        return cls(jnp.full((), 3, jnp.int32), jnp.zeros((), float))

    def beats(self, other: Standing) -> jax.Array:
        return (self.tier < other.tier) | ((self.tier == other.tier) & (self.value < other.value))


class Correction(NamedTuple):
    """How limits allow for a pick among `candidates`. "split" has a `seed`, and "tail_mean" a `cut`."""

    name: str
    candidates: int
    seed: AnyArray = None
    cut: AnyArray = BEST_CUT

    def apply(self, sample: Sample, levels: Levels) -> tuple[jax.Array, Standing, AnyArray]:
        """Each row's limit and standing, and the cut that later candidates must share."""
        cut = self.cut
        if self.name == "split":
            picking, rest = self.halves(sample)
            limits, lead = limit_of(rest, levels), limit_of(picking, levels)
            limits, lead = _nan_together(limits, lead)
            return limits, standing_of(lead, picking, levels), cut
        if self.name == "bonferroni":
            limits = limit_of(sample, levels, candidates=self.candidates)
        else:
            counts, size = sample.counts(len(levels.shape)), sample.losses.shape[-1]
            if counts.size > 1:  # the proof needs one cut for all rows
                cut = tail_mean_ranks(counts.min(), levels, size, self.candidates, cut)[1]
            k, cut = tail_mean_ranks(counts, levels, size, self.candidates, cut)
            limits = take_ranks(sample, k, counts)
        return limits, standing_of(limits, sample, levels), cut

    def halves(self, sample: Sample) -> tuple[Sample, Sample]:
        """The examples that pick, and the rest. An example's side does not depend on how many there are."""
        picks = inputs.with_ndim(_sides(self.seed, sample.losses.shape[-1]), sample.losses.ndim)
        used = sample.used()
        used = np.asarray(used) if inputs.is_concrete(used) else used
        return sample._replace(mask=picks & used), sample._replace(mask=~picks & used)


def as_seed(key: jax.Array | None, correction: str) -> jax.Array | None:
    """The two words that draw a split's halves, or None for the other corrections."""
    if correction != "split":
        if key is not None:
            inputs.warn(f'key has no effect with correction="{correction}". Only "split" draws anything.')
        return None
    return jax.random.bits(jax.random.key(0) if key is None else inputs.as_key(key), (2,), jnp.uint32)


def _sides(seed: AnyArray, n: int) -> AnyArray:
    """A coin sends one example of each pair to either side."""
    if not inputs.is_concrete(seed) or programs.is_staging():
        return _paired_coins(seed, (n + 1) // 2)[:n]
    return np.asarray(_paired_coins(seed, 1 << (n // 2).bit_length()))[:n]  # one program serves many lengths


@jax.jit(static_argnames="pairs")
def _paired_coins(seed: jax.Array, pairs: int) -> jax.Array:
    coins = native.random_words(seed, pairs) >> 31 == 0
    return jnp.stack([coins, ~coins], axis=1).ravel()


@native.on_host_or_jit
def _nan_together(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    xp = programs.array_module(a)
    return xp.where(xp.isnan(b), np.nan, a), xp.where(xp.isnan(a), np.nan, b)


def standing_of(limits: jax.Array, sample: Sample, levels: Levels) -> Standing:
    if not inputs.is_concrete(limits):
        limits, sample = lax.stop_gradient(limits), sample._replace(losses=lax.stop_gradient(sample.losses))
        needed = programs.any_in_batch((limits == jnp.inf).any())
        return _standing(
            limits, *lax.cond(needed, lambda: _fallbacks(sample, levels), lambda: (limits, limits))
        )
    needed = (np.asarray(limits) == np.inf).any()
    return _standing(limits, *(_fallbacks(sample, levels) if needed else (limits, limits)))


def select_by(limits: jax.Array, plain: jax.Array, sample: Sample) -> Selection:
    """Pick by limits that were corrected elsewhere, and failing those by the `plain` ones."""
    return _pick_first(limits, _standing(*lax.stop_gradient((limits, plain, _largest(sample, plain)))))


def _fallbacks(sample: Sample, levels: Levels) -> tuple[jax.Array, jax.Array]:
    plain = limit_of(sample, levels)
    return plain, _largest(sample, plain)


@native.on_host_or_jit
def _largest(sample: Sample, like: jax.Array) -> jax.Array:
    xp = programs.array_module(sample, like)
    largest = xp.max(sample.losses, axis=-1, where=sample.used(), initial=-np.inf)
    largest = xp.where(sample.counts() > 0, largest, np.inf)
    return xp.broadcast_to(inputs.with_trailing(largest, like.ndim - largest.ndim), like.shape)


@native.on_host_or_jit
def _standing(limits: jax.Array, plain: jax.Array, largest: jax.Array) -> Standing:
    xp = programs.array_module(limits)
    tiers = [limits < np.inf, xp.isnan(limits), plain < np.inf]
    tier = xp.select(tiers, [0, 3, 1], 2).astype(np.int32)
    return Standing(
        tier, xp.select(tiers, [limits, xp.zeros_like(limits), plain], largest).astype(inputs.default_float())
    )


def select_of(sample: Sample, levels: Levels, correction: Correction, *, held_out: bool = True) -> Selection:
    """Pick among the rows of a sample. Rows with NaN count toward the correction but are never picked."""
    selection = _pick_first(*correction.apply(sample, levels)[:2])
    if inputs.is_concrete(selection.limit, *levels[:3]):
        limit = np.asarray(selection.limit)
        if np.isnan(limit).any():
            raise ValueError("Every candidate's losses hold NaN, so there is none to select.")
        if (limit == np.inf).any() and not warn_if_too_few(
            sample.counts().max(), levels, correction, held_out
        ):
            inputs.warn(
                "No limit is finite, because too many losses are infinite or masked. "
                "The pick has no guarantee."
            )
    return selection


@native.on_host_or_jit
def _pick_first(limits: jax.Array, standing: Standing) -> Selection:
    xp = programs.array_module(limits)
    leading = standing.tier == standing.tier.min(axis=0, keepdims=True)
    least = xp.min(standing.value, axis=0, keepdims=True, where=leading, initial=np.inf)
    index = xp.argmax(leading & (standing.value == least), axis=0)
    return Selection(index, xp.take_along_axis(limits, index[None], axis=0)[0], limits)


def warn_if_too_few(n: AnyArray, levels: Levels, correction: Correction, held_out: bool = True) -> bool:
    """Warn if n losses give no candidate a finite limit at some level, and say whether that was so."""
    if not inputs.is_concrete(n, *levels[:3]):
        return False
    for alpha, beta, m in np.broadcast(*levels[:3]):
        level = typed_alpha(alpha), host.future_of(beta, m), correction.candidates
        if _is_enough(correction.name, int(n), *level):
            continue
        if level[1].finite or level[1].above:
            sizes = {
                name: _least_size(name, *level) for name in (CORRECTIONS if held_out else [correction.name])
            }
            own = sizes.pop(correction.name)
            cure = f"alpha = {float(alpha):g} needs n >= {own:,}."
            cure += "".join(
                f' correction="{name}" needs {size:,}.' for name, size in sizes.items() if size < own
            )
        else:
            cure = "no n bounds all of infinitely many losses. Pass a beta below 1."
        inputs.warn(
            f"No limit is finite for a pick among {correction.candidates:,} candidates from n = {int(n):,} "
            f"losses: "
            f"{cure} The pick follows the uncorrected limit, or failing that the largest loss, "
            f"and has no guarantee."
        )
        return True
    return False


def _is_enough(name: str, n: int, alpha: Any, future: host.Future, candidates: int) -> bool:
    if name == "tail_mean" and candidates > 1:
        return host_rank(n, alpha, future, candidates, math.inf)[0] <= n
    count, level = (n // 2, alpha) if name == "split" else (n, alpha / candidates)
    return host.rank(count, level, future) <= count


def _least_size(name: str, *level: Any) -> int:
    return host.least(lambda n: _is_enough(name, n, *level), 1, 1)
