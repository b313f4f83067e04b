"""What a monitor's state lacks, since released checkpoints fix its arrays: its settings, and its comparator.

The last two places in `limits` are unused until the last evaluations, so notes of them wait there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.ranks import Priority, Sample
from lal_jax.training import _packing
from lal_jax.training._evaluations import Comparator, Evaluation, History, Rule


def stamped(history: History, rule: Rule) -> History:
    return history._replace(limits=_with_place(history.limits, 1, _stamp(rule)))


def is_stale(limits: jax.Array, best_index: jax.Array, rule: Rule) -> jax.Array:
    """Whether other settings, or an earlier release, scored the best state. A full monitor cannot tell."""
    return (best_index >= 0) & (limits[-1] != _stamp(rule))


def without_comparator(history: History) -> jax.Array:
    """The limits, with the best evaluation's note while there is room for it."""
    note = _packing.as_float(history.judge.best.tier >> 2, _packing.Kind.BEST)
    is_free = history.evaluations < len(history.limits) - 1
    return jnp.where(is_free, _with_place(history.limits, 2, note), history.limits)


def noted_comparator(history: History) -> Comparator:
    """What `without_comparator` left of it. The history may be a batch."""
    limit = jnp.take_along_axis(history.limits, history.best_index[..., None], axis=-1)[..., 0]
    found, note = (
        history.best_index >= 0,
        _packing.note_in(history.limits[..., -2:][..., 0], _packing.Kind.BEST),
    )
    tier = _packing.with_note(jnp.where(found, 0, 3).astype(jnp.int32), note)
    return Comparator.start(None)._replace(best=Priority(tier, jnp.where(found, limit, 0)))


def _with_place(limits: jax.Array, from_end: int, value: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(limits)) == len(limits) - from_end, value, limits)


def _stamp(rule: Rule) -> jax.Array:
    xp = programs.array_module(rule.levels[:3])
    words = [xp.asarray(x).astype(np.float32).reshape(1).view(np.uint32) for x in rule.levels[:3]]
    mixed = np.array([rule.code + 1], np.uint32)
    for word in words:
        mixed = (mixed ^ (mixed >> 15) ^ word) * np.uint32(0x9E3779B1)
    return _packing.as_float(mixed[0] >> 9, _packing.Kind.STAMP)


def resumed(history: History, best_sample: Callable[[], Sample], rule: Rule) -> History:
    """The history, ready for another evaluation under this rule.

    The best state is scored again if other settings, or an earlier release, wrote the history. Without a
    stored comparator it also is while its limit is infinite.
    """
    limit, found = history.limits[history.best_index], history.best_index >= 0
    has_room = history.evaluations < len(history.steps)  # under vmap, a full one runs beside the others
    unsure = has_room & is_stale(history.limits, history.best_index, rule)
    if history.judge is None:
        history = history._replace(judge=noted_comparator(history))
        unsure |= has_room & found & (limit == jnp.inf)

    def scored_again() -> History:
        return _with_best(history, unsure, history.assess(best_sample(), rule, afresh=True))

    if inputs.is_concrete(unsure):
        checked = scored_again() if unsure else history
    else:
        checked = lax.cond(programs.any_in_batch(unsure), scored_again, lambda: history)
    message = (
        "The monitor was saved under other settings. Its best state has been scored again, and its other "
        "limits are now infinite."
    )
    inputs.warn_if(
        lambda old, new: not np.array_equal(old, new, equal_nan=True), message, history.limits, checked.limits
    )
    return checked._replace(limits=jnp.where(has_room, stamped(checked, rule).limits, checked.limits))


@jax.jit
def _with_best(history: History, unsure: jax.Array, best: Evaluation) -> History:
    """If the best limit has moved, the others are not known at the new level, so they become infinite."""
    places, limit = jnp.arange(len(history.limits), dtype=jnp.int32), best.limit.astype(history.limits.dtype)
    stored = history.limits[history.best_index]
    moved = unsure & ~jnp.isclose(limit, stored, rtol=1e-4, atol=0)
    others = jnp.where(places < history.evaluations, jnp.inf, history.limits)
    limits = jnp.where(moved, jnp.where(places == history.best_index, limit, others), history.limits)
    was_poor = _packing.unpacked(history.judge.best.tier)[2] & ~moved
    tier = _packing.with_note(best.priority.tier, _packing.best_note(ranks.key_of(best.doubt.mean), was_poor))
    priority = jax.tree.map(partial(jnp.where, unsure), best.priority._replace(tier=tier), history.judge.best)
    return history._replace(
        limits=limits,
        judge=history.judge._replace(best=priority, cut=jnp.where(moved, best.cut, history.judge.cut)),
    )
