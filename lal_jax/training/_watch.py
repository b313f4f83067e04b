"""The tracker to start with: one half of the examples scores each state, and the other gives its limit."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from lal_jax._core import ranks, results
from lal_jax._core.inputs import ArrayLike, Key, PyTree
from lal_jax._core.ranks import Priority
from lal_jax.training._evaluations import Evaluation
from lal_jax.training._states import beside
from lal_jax.training._tracker import Tracker


def watch(
    state: PyTree,
    alpha: ArrayLike,
    *,
    patience: int | None = 5,
    max_evaluations: int = 1000,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    min_delta: float = 0.0,
    n_groups: int | None = None,
    key: Key | None = None,
    on_host: bool = False,
) -> Tracker:
    """Watch training: stop when the mean held-out loss stops falling, and keep the best state with its limit.

    The held-out examples are split in two, by position, so they must keep their order. The mean loss of one
    half is the `score`, which picks the best state and sets `should_stop`. Both may steer training in any
    way. The other half gives the limits, which must steer nothing.

    If the held-out and future examples are exchangeable, the best state's limit $Q$ is that of `limit` on the
    other half. With the default beta and m, $P(L_(n+1) <= Q) >= 1 - alpha$.

    Args:
        state: Any pytree that makes up the model: parameters, batch statistics, an average of weights.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        patience: How many evaluations with no improvement set `should_stop`. With None, only the last does.
        max_evaluations: The room for evaluations. It has no effect on the limits, and `resumed` adds more.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        min_delta: An evaluation is an improvement only if its score is lower by more than this.
        n_groups: If each update has `groups`, their number. The score is then the worst group's, and the
            best state's limits hold together.
        key: Changes the halves.
        on_host: Whether to keep the best state in NumPy arrays, which spares an accelerator's memory.

    Returns:
        A `Tracker` with `by="mean"` and `correction="split"`, which also stores its scores.

    Examples:
        >>> tracker = lal.watch({"w": 0.0}, 0.1, patience=1)
        >>> for w in (3.0, 1.0, 2.0):
        ...     tracker = tracker.update(jnp.full(40, w), {"w": w})
        >>> float(tracker.score), bool(tracker.should_stop)
        (2.0, True)
        >>> best = lal.training.report(tracker)
        >>> float(best.best_params["w"]), float(best.best_limit)
        (1.0, 1.0)

    References:
        - For the limit: Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model
          Evaluation. arXiv:2206.10982
    """
    tracker = Tracker.start(
        state,
        alpha,
        max_evaluations=max_evaluations,
        beta=beta,
        m=m,
        patience=patience,
        correction="split",
        key=key,
        on_host=on_host,
        by="mean",
        min_delta=min_delta,
        n_groups=n_groups,
    )
    scores = beside(state, _unscored(len(tracker.history.steps)))
    return ScoringTracker(**vars(tracker), scores=scores)


# A class of its own, since released checkpoints fix the fields of a Tracker.
@results.pytree
class ScoringTracker(Tracker):
    """Keeps the state with the lowest score, and its limit. Read it with `report`."""

    scores: jax.Array = dataclasses.field(kw_only=True)  # inf for the evaluations still to come

    @property
    def score(self) -> jax.Array:
        return _latest(self.scores, self.history.evaluations)

    def resumed(self, *, patience: int | None = None, max_evaluations: int | None = None) -> Tracker:
        longer = super().resumed(patience=patience, max_evaluations=max_evaluations)
        added = len(longer.history.steps) - len(self.scores)
        scores = jnp.concatenate([self.scores, beside(self.history, _unscored(added))])
        return dataclasses.replace(self, history=longer.history, patience=longer.patience, scores=scores)

    def _with_score_of(self, evaluation: Evaluation) -> Tracker:
        scores = _recorded(self.scores, self.history.evaluations, evaluation.priority)
        return dataclasses.replace(self, scores=scores)

    def _offered_corrections(self) -> tuple[ranks.CorrectionName, ...]:
        return ("split",)

    def _as_score(self, score: ArrayLike | None) -> None:
        if score is not None:
            raise ValueError(
                "lal.watch takes no score, since yours may have seen the half that gives the limit. To rank "
                'by your own, use lal.training.Tracker.start(..., by="score").'
            )

    def _shown(self) -> dict[str, Any]:
        if not results.is_readable(self.scores, self.history.evaluations):
            return super()._shown()
        return {"score": self.score, **super()._shown()}


def _unscored(count: int) -> jax.Array:
    return jnp.full(count, jnp.inf, float)


@jax.jit
def _recorded(scores: jax.Array, index: jax.Array, priority: Priority) -> jax.Array:
    """The scores, with this priority's mean at `index` if there is room. Only tier 0 holds a mean."""
    is_invalid = priority.tier == 3
    mean = jnp.where(priority.tier == 0, priority.value, jnp.inf)
    score = jnp.where(is_invalid, jnp.nan, mean).astype(scores.dtype)
    slot = jnp.arange(len(scores), dtype=jnp.int32) == index
    return jnp.where(slot, score, scores)


@jax.jit
def _latest(scores: jax.Array, evaluations: jax.Array) -> jax.Array:
    """The last recorded score of each run in a batch."""
    index = jnp.clip(evaluations, 1, scores.shape[-1]) - 1
    return jnp.take_along_axis(scores, index[..., None], axis=-1)[..., 0]
