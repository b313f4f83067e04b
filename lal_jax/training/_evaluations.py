"""The record of evaluations that the tracker and the monitor share."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, PyTree
from lal_jax._core.ranks import Correction, Levels, Priority, Sample
from lal_jax.limits import LossBuffer
from lal_jax.training._states import copy_of, shaped_like


class Comparator(NamedTuple):
    """What comparing the next evaluation needs to remember: the best priority, and the correction's state."""

    best: Priority
    seed: jax.Array | None
    cut: jax.Array

    @classmethod
    def start(cls, seed: jax.Array | None) -> Comparator:
        return cls(Priority.last(), copy_of(seed), jnp.asarray(ranks.BEST_CUT))


class History(NamedTuple):
    """`evaluations` counts those offered, so it exceeds the room in `steps` if some were refused."""

    evaluations: jax.Array
    steps: jax.Array
    limits: jax.Array
    best_index: jax.Array
    should_stop: jax.Array
    judge: Comparator  # released checkpoints fix this name

    @classmethod
    def start(cls, total: int, seed: jax.Array | None) -> History:
        # NaN in the unused places would trip jax.debug_nans, and infinity would become NaN in optax's sam.
        limits = jnp.full(total, jnp.finfo(inputs.default_float()).max, float)
        counts = jnp.zeros((), jnp.int32), jnp.zeros(total, jnp.int32)
        return cls(*counts, limits, jnp.full((), -1, jnp.int32), jnp.zeros((), bool), Comparator.start(seed))

    def shown(self) -> dict[str, Any]:
        rows = {"evaluations": self.evaluations, "should_stop": self.should_stop}
        if results.is_readable(*self[:4]) and self.steps.ndim == 1 and (best := int(self.best_index)) >= 0:
            rows |= {"best_step": np.asarray(self.steps)[best], "best_limit": np.asarray(self.limits)[best]}
        return rows

    @programs.keeps_sharding(reduces=True)
    def assess(
        self, sample: Sample, levels: Levels, correction: ranks.CorrectionName, *, afresh: bool = False
    ) -> tuple[jax.Array, Priority, AnyArray]:
        """An evaluation's limit and priority, and the cut for later ones. `afresh` forgets earlier cuts."""
        cut = ranks.BEST_CUT if afresh else self.judge.cut
        rule = Correction(correction, self.steps.shape[-1], self.judge.seed, cut)
        return rule.apply(sample._replace(losses=lax.stop_gradient(sample.losses)), levels)

    @programs.keeps_sharding(reduces=True)
    def add(
        self,
        sample: Sample,
        levels: Levels,
        correction: ranks.CorrectionName,
        patience: int,
        step: jax.typing.ArrayLike,
        due: jax.typing.ArrayLike = True,
    ) -> tuple[History, jax.Array]:
        """The history with this evaluation if it is `due`, and whether that is the best so far."""
        return _add(self, *self.assess(sample, levels, correction), patience, step, due)


@jax.jit
def _add(
    history: History,
    limit: jax.Array,
    priority: Priority,
    cut: jax.Array,
    patience: int,
    step: jax.typing.ArrayLike,
    due: jax.Array,
) -> tuple[History, jax.Array]:
    index, total, judge = history.evaluations, len(history.steps), history.judge
    taken = due & (index < total)
    better = taken & priority.beats(judge.best)
    best_index = jnp.where(better, index, history.best_index)
    slot = taken & (jnp.arange(total, dtype=jnp.int32) == index)
    stop = (index - best_index >= patience) | (index == total - 1)
    return History(
        evaluations=jnp.where(due, index + 1, index),
        steps=jnp.where(slot, jnp.asarray(step).astype(jnp.int32), history.steps),
        limits=jnp.where(slot, limit.astype(history.limits.dtype), history.limits),
        best_index=best_index,
        should_stop=jnp.where(taken, stop, history.should_stop),
        judge=Comparator(_choose(better, priority, judge.best), judge.seed, jnp.where(taken, cut, judge.cut)),
    ), better


def keep_if(better: AnyArray, state: PyTree, kept: PyTree, *, on_host: bool = False) -> Any:
    traced = not inputs.is_concrete(better) or any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(kept)
    )
    state = shaped_like(kept, state, strict=traced)
    if traced:
        return _choose(better, state, kept)
    return copy_of(state, on_host=on_host) if better else kept


def _choose(first: AnyArray, a: PyTree, b: PyTree) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def as_scalar_levels(alpha: ArrayLike, beta: ArrayLike, m: ArrayLike) -> Levels:
    levels = ranks.as_levels(alpha, beta, m)
    if levels.shape:
        raise ValueError(
            f"alpha, beta and m must be scalars, since one limit ranks the steps; got shape {levels.shape}."
        )
    return levels


@programs.keeps_sharding()
def as_evaluation(losses: ArrayLike | LossBuffer, where: ArrayLike | None, name: str) -> Sample:
    if isinstance(losses, LossBuffer):
        if where is not None:
            raise TypeError("where cannot go with a LossBuffer. Pass it to the buffer's update.")
        sample = losses._sample(allow_nan=True)
    else:
        sample = ranks.as_sample(losses, where=where, name=name, allow_nan=True)
    if sample.losses.ndim != 1:
        raise ValueError(f"{name} must be one loss for each example, shape (n,); got {sample.losses.shape}.")
    return sample
