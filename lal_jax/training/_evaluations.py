"""The record of evaluations that the tracker and the monitor share."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypeAlias, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, PyTree
from lal_jax._core.ranks import Correction, Levels, Priority, Sample
from lal_jax.limits import LossBuffer
from lal_jax.training import _packing
from lal_jax.training._states import copy_of, shaped_like

RankBy: TypeAlias = Literal["limit", "quantile", "mean", "score"]


class Rule(NamedTuple):
    """How a hook scores its evaluations, ranks them, and stops."""

    levels: Levels
    correction: ranks.CorrectionName
    by: RankBy
    patience: int
    min_delta: float

    @property
    def code(self) -> int:
        """The correction and the ranking as one number, for a state to store."""
        ranking = get_args(RankBy).index(self.by)
        return ranks.CORRECTIONS.index(self.correction) + len(ranks.CORRECTIONS) * ranking

    @staticmethod
    def ranking_in(code: int) -> RankBy:
        return get_args(RankBy)[code // len(ranks.CORRECTIONS)]


class Comparator(NamedTuple):
    """What comparing the next evaluation needs to remember: the best priority, and the correction's state.

    The tier also holds the best evaluation's note.
    """

    best: Priority
    seed: jax.Array | None
    cut: jax.Array

    @classmethod
    def start(cls, seed: jax.Array | None, groups: tuple[int, ...] = ()) -> Comparator:
        return cls(Priority.last(), copy_of(seed), jnp.full(groups, ranks.BEST_CUT))


class Evaluation(NamedTuple):
    """What is kept of one state's losses."""

    limit: jax.Array
    priority: Priority
    cut: AnyArray
    doubt: ranks.Doubt


class History(NamedTuple):
    """`evaluations` counts those offered, so it exceeds the room in `steps` if some were refused."""

    evaluations: jax.Array
    steps: jax.Array
    limits: jax.Array
    best_index: jax.Array
    should_stop: jax.Array
    judge: Comparator  # released checkpoints fix this name

    @classmethod
    def start(cls, total: int, seed: jax.Array | None, groups: tuple[int, ...] = ()) -> History:
        # NaN in the unused places would trip jax.debug_nans, and infinity would become NaN in optax's sam.
        limits = jnp.full((total, *groups), jnp.finfo(inputs.default_float()).max, float)
        counts = jnp.zeros((), jnp.int32), jnp.zeros(total, jnp.int32)
        return cls(
            *counts, limits, jnp.full((), -1, jnp.int32), jnp.zeros((), bool), Comparator.start(seed, groups)
        )

    def shown(self) -> dict[str, Any]:
        rows = {"evaluations": self.evaluations, "should_stop": self.should_stop}
        if results.is_readable(*self[:4]) and self.steps.ndim == 1 and (best := int(self.best_index)) >= 0:
            limit = _packing.plain_limits(np.asarray(self.limits)[best])
            rows |= {"best_step": np.asarray(self.steps)[best], "best_limit": limit}
        return rows

    @programs.keeps_sharding(reduces=None)
    def assess(
        self, sample: Sample, rule: Rule, score: AnyArray | None = None, *, afresh: bool = False
    ) -> Evaluation:
        """`afresh` forgets earlier cuts."""
        cut = ranks.BEST_CUT if afresh else self.judge.cut
        correction = Correction(rule.correction, self.steps.shape[-1], self.judge.seed, cut)
        sample = sample._replace(losses=lax.stop_gradient(sample.losses))
        limit, priority, cut, picking, lead = correction.apply(
            sample, rule.levels, cast(ranks.RuleName, rule.by) if score is None else score
        )
        return Evaluation(limit, priority, cut, ranks.doubt_of(picking, lead, picking.counts()))

    def add(
        self, new: Evaluation, rule: Rule, step: jax.typing.ArrayLike, due: jax.typing.ArrayLike = True
    ) -> tuple[History, jax.Array]:
        """The history with this evaluation if it is `due`, and whether that is the best so far."""
        return _add(self, new, rule.patience, rule.min_delta, rule.by, step, due)


@jax.jit(static_argnames="by")
def _add(
    history: History,
    new: Evaluation,
    patience: int,
    min_delta: float,
    by: RankBy,
    step: jax.typing.ArrayLike,
    due: jax.Array,
) -> tuple[History, jax.Array]:
    index, total, judge = history.evaluations, len(history.steps), history.judge
    taken = due & (index < total)
    beats, best = _compare(new, judge.best, min_delta, by)
    better = taken & beats
    best_index = jnp.where(better, index, history.best_index)
    slot = taken & (jnp.arange(total, dtype=jnp.int32) == index)
    stop = should_stop_after(index + 1, best_index, patience, total)
    limit = _packing.with_followed(new.limit.astype(history.limits.dtype), new.priority.value)
    return History(
        evaluations=jnp.where(due, index + 1, index),
        steps=jnp.where(slot, jnp.asarray(step).astype(jnp.int32), history.steps),
        limits=jnp.where(inputs.with_trailing(slot, limit.ndim), limit[None], history.limits),
        best_index=best_index,
        should_stop=jnp.where(taken, stop, history.should_stop),
        judge=Comparator(_choose(taken, best, judge.best), judge.seed, jnp.where(taken, new.cut, judge.cut)),
    ), better


def _compare(new: Evaluation, best: Priority, min_delta: float, by: RankBy) -> tuple[jax.Array, Priority]:
    """Whether the new evaluation wins, and the winner's priority with its note."""
    (tier, value), (mean, margin, _, rests_on_few) = new.priority, new.doubt
    best_tier, best_key, is_poor = _packing.unpacked(best.tier)
    low, key, high = (ranks.key_of(x) for x in (mean - margin, mean, mean + margin))
    wins_tie = (value == best.value) & (ranks.key_of(mean + min_delta) < best_key) & (tier < 3)
    wins = (tier < best_tier) | ((tier == best_tier) & ((value < best.value - min_delta) | wins_tie))
    may_mislead = rests_on_few if by == "limit" else by == "score"
    suspect = may_mislead & (tier < 3) & (best_key > 0)
    still_poor = (suspect & (low > best_key)) | (is_poor & (key >= best_key))
    now_poor = (suspect & (high < best_key)) | is_poor
    winner = Priority(_packing.with_note(tier, _packing.best_note(key, still_poor)), value)
    holder = Priority(_packing.with_note(best_tier, _packing.best_note(best_key, now_poor)), best.value)
    return wins, _choose(wins, winner, holder)


@jax.jit
def should_stop_after(evaluations: jax.Array, best_index: jax.Array, patience: int, total: int) -> jax.Array:
    return (evaluations - best_index > patience) | (evaluations >= total)


@jax.jit
def has_run_out(steps: jax.Array, best_index: jax.Array, patience: int) -> jax.Array:
    """`should_stop` under this patience, for a monitor. Its steps are positive once they are recorded."""
    return steps[jnp.minimum(best_index + patience, len(steps) - 1)] > 0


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


def as_patience(patience: int | None, total: int) -> int:
    return total if patience is None else min(inputs.as_size(patience, "patience"), total)


def as_min_delta(min_delta: float) -> float:
    delta = inputs.as_scalar(inputs.as_array(min_delta, "min_delta"), "min_delta")
    inputs.require_concrete(
        "min_delta is a setting, so it cannot be traced. In a sweep, mark it static.", delta
    )
    inputs.require(lambda x: (x >= 0) & (x < np.inf), "min_delta must be finite, and at least 0.", delta)
    return float(delta)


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
