"""Pick among candidates, with a limit that survives the picking."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, native, programs, results
from lal_jax._core.inputs import AnyArray
from lal_jax._core.ranks._corrections import Correction, CorrectionName, corrections_for, warn_if_too_few
from lal_jax._core.ranks._means import KEY_BITS, Doubt, doubt_of, key_of, mean_of
from lal_jax._core.ranks._priority import Priority, RuleName, only_if
from lal_jax._core.ranks._ranks import Levels
from lal_jax._core.ranks._sample import Sample

_FEW = 100  # among trained models, a lower limit that more losses show is worth a higher mean


@results.printable
class Selection(NamedTuple):
    """The picked candidate and its limit.

    Attributes:
        index: The pick's row.
        limit: Its limit, which allows for the picking. With groups, one for each.
        limits: Every candidate's limit.
    """

    index: jax.Array  # type: ignore[assignment]
    limit: jax.Array
    limits: jax.Array


def select_of(
    sample: Sample,
    levels: Levels,
    correction: Correction,
    by: RuleName | AnyArray = "limit",
    *,
    held_out: bool = True,
) -> Selection:
    """Pick among the rows of a sample. Rows with NaN count toward the correction but are never picked."""
    assessed = correction.apply(sample, levels, by)
    selection = _pick(assessed.limits, assessed.priority, assessed.picking)
    if sample.clusters is not None:
        candidates, parts = (1, 2) if correction.name == "split" else (correction.candidates, 1)
        sample.clusters.warn_if_too_few(selection.limit, levels, candidates, parts)
    elif _is_unbounded(selection.limit):
        _warn_of_no_limit(sample, levels, correction, corrections_for(by) if held_out else ())
    if held_out and isinstance(by, str) and by == "limit" and sample.clusters is None:
        _warn_if_poor(selection.index, assessed.picking, assessed.lead)
    _warn_if_reversed(by, assessed.picking, assessed.lead)
    return selection


def _warn_of_no_limit(
    sample: Sample, levels: Levels, correction: Correction, offered: Sequence[CorrectionName]
) -> None:
    if not warn_if_too_few(sample.counts().max(axis=0), levels, *correction[:2], offered):
        inputs.warn(
            "No limit is finite for the pick, as too many of its losses are infinite or masked. It has no "
            "guarantee."
        )


def _pick(limits: jax.Array, priority: Priority, sample: Sample) -> Selection:
    _check_some_candidate(priority.tier)
    leading, tied = _leading(priority)
    keys = only_if(tied, lambda: key_of(inputs.fetched(mean_of(sample))), np.zeros(len(limits), np.int32))
    return _first_of(limits, leading, keys)


@native.on_host_or_jit
def _leading(priority: Priority) -> tuple[jax.Array, jax.Array]:
    xp = programs.array_module(priority)
    leading = priority.tier == priority.tier.min(axis=0, keepdims=True)
    leading &= priority.value == xp.min(priority.value, axis=0, keepdims=True, where=leading, initial=np.inf)
    return leading, leading.sum(axis=0) > 1


@native.on_host_or_jit
def _first_of(limits: jax.Array, leading: jax.Array, keys: jax.Array) -> Selection:
    xp = programs.array_module(limits, leading, keys)
    index = xp.argmin(xp.where(leading, inputs.with_trailing(keys, leading.ndim - 1), 1 << KEY_BITS), axis=0)
    return Selection(
        index, xp.take_along_axis(limits, inputs.with_ndim(index, limits.ndim), axis=0)[0], limits
    )


@inputs.when_concrete
def _is_unbounded(limit: jax.Array) -> bool:
    return bool(np.isposinf(np.asarray(limit)).any())


@inputs.when_concrete
def _check_some_candidate(tiers: jax.Array) -> None:
    if (np.asarray(tiers) == 3).all(axis=0).any():
        raise ValueError("Every candidate's losses hold NaN, or its score does, so there is none to select.")


@inputs.when_concrete
def _warn_if_poor(index: jax.Array, sample: Sample, limits: jax.Array) -> None:
    means, picks, bounds = np.asarray(mean_of(sample)), np.asarray(index), np.asarray(limits)
    rival = int(np.argmin(np.where(np.isnan(bounds).reshape(len(means), -1).any(axis=1), np.inf, means)))

    for level, pick in enumerate(picks.ravel().tolist()):
        gap = float(means[pick]) - float(means[rival])
        doubts = (_doubt_in_row(sample, bounds, row, level) for row in (pick, rival))
        if gap > 0 and all(one.rests_on_few and one.above <= _FEW and gap > one.margin for one in doubts):
            inputs.warn(
                f"The pick, candidate {pick}, has a mean loss of {means[pick]:.3g}, and candidate {rival} "
                f"has {means[rival]:.3g}. Only a few of the largest losses decided it. Pass "
                'by="mean" or by="quantile": the limit keeps its guarantee.'
            )
            return


@inputs.when_concrete
def _warn_if_reversed(scores: RuleName | AnyArray, sample: Sample, limits: jax.Array) -> None:
    """A score such as accuracy, for which higher is better, picks the worst candidate."""
    if isinstance(scores, str):
        return
    is_valid = ~np.isnan(np.asarray(limits)).reshape(len(scores), -1).any(axis=1)
    valid_scores = np.where(is_valid, np.asarray(scores), np.nan)
    if np.isnan(valid_scores).all():
        return
    pick, last = int(np.nanargmin(valid_scores)), int(np.nanargmax(valid_scores))
    own, other = (_doubt_in_row(sample, np.asarray(limits), row, 0) for row in (pick, last))
    if float(own.mean) - float(other.mean) > max(own.margin, other.margin):
        inputs.warn(
            f"The lowest score picked candidate {pick}, with a mean loss of {own.mean:.3g}. Candidate "
            f"{last}, with the highest score, has {other.mean:.3g}. If higher is better, as for accuracy, "
            "negate the scores."
        )


def _doubt_in_row(sample: Sample, limits: np.ndarray, row: int, level: int) -> Doubt:
    losses, mask = jax.tree.map(lambda x: inputs.fetched(x)[min(row, len(x) - 1)], sample[:2])
    one = sample._replace(losses=losses, mask=mask)
    limit = np.reshape(limits[row], (*one.batch, -1))[..., level]
    return jax.device_get(doubt_of(one, limit, one.counts()))
