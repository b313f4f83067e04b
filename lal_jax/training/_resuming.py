"""What a monitor's state lacks, since released checkpoints fix its arrays: its settings, and its comparator.

The last place in `limits` is unused until the last evaluation, so a stamp of the settings waits there.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.ranks import CorrectionName, Levels, Priority, Sample
from lal_jax.training._evaluations import Comparator, History


def stamped(history: History, levels: Levels, correction: CorrectionName) -> History:
    is_last = jnp.arange(len(history.limits)) == len(history.limits) - 1
    return history._replace(limits=jnp.where(is_last, _stamp(levels, correction), history.limits))


def _stamp(levels: Levels, correction: CorrectionName) -> jax.Array:
    """A float between 2^126 and 2^127, which no limit is taken for."""
    xp = programs.array_module(levels[:3])
    words = [xp.asarray(x).astype(np.float32).reshape(1).view(np.uint32) for x in levels[:3]]
    mixed = np.array([ranks.CORRECTIONS.index(correction) + 1], np.uint32)
    for word in words:
        mixed = (mixed ^ (mixed >> 15) ^ word) * np.uint32(0x9E3779B1)
    return xp.asarray((mixed >> 9) | np.uint32(253 << 23)).view(np.float32)[0].astype(inputs.default_float())


def resumed(
    history: History, best_sample: Callable[[], Sample], levels: Levels, correction: CorrectionName
) -> History:
    """The history, ready for another evaluation under these settings.

    The best state is scored again if other settings, or an earlier release, wrote the history. Without a
    stored comparator it also is while its limit is infinite.
    """
    limit, found = history.limits[history.best_index], history.best_index >= 0
    unsure = found & (history.limits[-1] != _stamp(levels, correction))
    if history.judge is None:
        stored = Priority(jnp.where(found, 0, 3).astype(jnp.int32), jnp.where(found, limit, 0))
        history = history._replace(judge=Comparator.start(None)._replace(best=stored))
        unsure |= found & (limit == jnp.inf)

    def scored_again() -> History:
        return _with_best(history, unsure, *history.assess(best_sample(), levels, correction, afresh=True))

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
    return stamped(checked, levels, correction)


@jax.jit
def _with_best(
    history: History, unsure: jax.Array, limit: jax.Array, priority: Priority, cut: jax.Array
) -> History:
    """If the best limit has moved, the others are not known at the new level, so they become infinite."""
    places, limit = jnp.arange(len(history.limits), dtype=jnp.int32), limit.astype(history.limits.dtype)
    stored = history.limits[history.best_index]
    moved = unsure & ~jnp.isclose(limit, stored, rtol=1e-4, atol=0)
    others = jnp.where(places < history.evaluations, jnp.inf, history.limits)
    limits = jnp.where(moved, jnp.where(places == history.best_index, limit, others), history.limits)
    best = jax.tree.map(lambda new, old: jnp.where(unsure, new, old), priority, history.judge.best)
    return history._replace(
        limits=limits, judge=history.judge._replace(best=best, cut=jnp.where(moved, cut, history.judge.cut))
    )
