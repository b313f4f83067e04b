"""Pick among candidates, with a limit that survives the picking."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, programs, results
from lal_jax._core.ranks._corrections import Correction, warn_if_too_few
from lal_jax._core.ranks._priority import Priority, largest_loss, ranked
from lal_jax._core.ranks._ranks import Levels
from lal_jax._core.ranks._sample import Sample


@results.printable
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


def select_by(limits: jax.Array, plain: jax.Array, sample: Sample) -> Selection:
    """Pick by limits that were corrected elsewhere, and failing those by the `plain` ones."""
    selection = _pick_first(limits, ranked(*lax.stop_gradient((limits, plain, largest_loss(sample, plain)))))
    _check_some_candidate(selection.limit)
    return selection


def select_of(sample: Sample, levels: Levels, correction: Correction, *, held_out: bool = True) -> Selection:
    """Pick among the rows of a sample. Rows with NaN count toward the correction but are never picked."""
    selection = _pick_first(*correction.apply(sample, levels)[:2])
    _check_some_candidate(selection.limit)
    if _is_unbounded(selection.limit) and not warn_if_too_few(
        sample.counts().max(), levels, *correction[:2], held_out
    ):
        inputs.warn(
            "No limit is finite, as too many losses are infinite or masked. The pick has no guarantee."
        )
    return selection


@inputs.when_concrete
def _is_unbounded(limit: jax.Array) -> bool:
    return bool(np.isposinf(np.asarray(limit)).any())


@inputs.when_concrete
def _check_some_candidate(limit: jax.Array) -> None:
    if np.isnan(limit).any():
        raise ValueError("Every candidate's losses hold NaN, so there is none to select.")


@native.on_host_or_jit
def _pick_first(limits: jax.Array, priority: Priority) -> Selection:
    xp = programs.array_module(limits)
    leading = priority.tier == priority.tier.min(axis=0, keepdims=True)
    least = xp.min(priority.value, axis=0, keepdims=True, where=leading, initial=np.inf)
    index = xp.argmax(leading & (priority.value == least), axis=0)
    return Selection(index, xp.take_along_axis(limits, index[None], axis=0)[0], limits)
