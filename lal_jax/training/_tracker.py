"""The hook for a loop that does its own evaluation."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, LabelsLike, PyTree
from lal_jax._core.ranks import Levels
from lal_jax.limits import LossBuffer
from lal_jax.training import _packing
from lal_jax.training._evaluations import (
    Evaluation,
    History,
    RankBy,
    Rule,
    as_evaluation,
    as_min_delta,
    as_patience,
    as_scalar_levels,
    keep_if,
    should_stop_after,
)
from lal_jax.training._states import Ties, beside, copy_of, ties_in


@results.pytree
class Tracker:
    """Keeps the best state that it has seen, with a limit that allows for the picking. Read it with `report`.

    `lal.watch` starts one that suits most training. `start` offers the other rules.

    Examples:
        >>> tracker = lal.training.Tracker.start({"w": 0.0}, 0.1, max_evaluations=3)
        >>> for w in (3.0, 1.0, 2.0):
        ...     tracker = tracker.update(w * jnp.arange(1, 60), {"w": w})
        >>> best = lal.training.report(tracker)
        >>> float(best.best_params["w"]), float(best.best_limit)
        (1.0, 58.0)
    """

    history: History
    best_state: Any
    settings: dict[str, jax.Array]  # stored, so that a checkpoint cannot resume under others unnoticed
    exact_levels: tuple[Any, ...] | None = results.static_field()  # None if they were traced
    correction: ranks.CorrectionName = results.static_field()
    patience: int = results.static_field()
    on_host: bool = results.static_field()
    by: RankBy = results.static_field(default="limit")
    min_delta: float = results.static_field(default=0.0)
    ties: Ties = results.static_field(default=())

    @classmethod
    def start(
        cls,
        state: PyTree,
        alpha: ArrayLike,
        *,
        max_evaluations: int,
        beta: ArrayLike = 1.0,
        m: ArrayLike = 1,
        patience: int | None = None,
        correction: ranks.CorrectionName = "bonferroni",
        key: Key | None = None,
        on_host: bool = False,
        by: RankBy = "limit",
        min_delta: float = 0.0,
        n_groups: int | None = None,
    ) -> Tracker:
        """A tracker whose best limit keeps its guarantee, if training never learns from the evaluations.

        The evaluations may decide when training stops. With "split", only `should_stop` may decide it: the
        limits come from the other half, which must steer nothing.

        The best state's limit is that of `select`, for a pick among $H = "max_evaluations"$ candidates.

        Args:
            state: Any pytree that makes up the model: parameters, batch statistics, an average of weights.
            alpha: The chance that the limit fails: 0.05 for 95% confidence.
            max_evaluations: The most evaluations that there will be. The limits allow for a pick among so
                many.
            beta: The fraction of the next m losses that must stay under the limit.
            m: The number of future losses, or `math.inf` for all of them.
            patience: How many evaluations with no improvement set `should_stop`. The last evaluation sets it
                too.
            correction: How to allow for the pick, as in `lal.select`.
            key: Changes the halves of "split".
            on_host: Whether to keep the best state in NumPy arrays, which spares an accelerator's memory.
            by: What ranks the evaluations, as in `lal.select`. "mean" is the safe choice for a classifier.
                With "score", pass yours to each update.
            min_delta: An evaluation is an improvement only if it ranks lower by more than this.
            n_groups: If each update has `groups`, their number. The worst group ranks an evaluation, and the
                best state's limits hold together.

        Returns:
            A tracker that has seen no evaluation.

        References:
            - For the limit: Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model
              Evaluation. arXiv:2206.10982
            - The proof for the pick is ours, in docs/methods.md.
        """
        inputs.check_option(correction, ranks.CorrectionName, "correction")
        inputs.check_option(by, RankBy, "by")
        if (by, correction) == ("score", "split"):
            raise ValueError(ranks.NO_SCORE_WITH_SPLIT)
        levels, total = as_scalar_levels(alpha, beta, m), inputs.as_size(max_evaluations, "max_evaluations")
        rule = Rule(levels, correction, by, as_patience(patience, total), as_min_delta(min_delta))
        groups = () if n_groups is None else (inputs.as_size(n_groups, "n_groups"),)
        return cls(
            beside(state, History.start(total, ranks.as_seed(key, correction), groups)),
            copy_of(state, on_host=on_host),
            beside(state, copy_of(jax.tree.map(jnp.asarray, _settings(rule)))),
            levels.frozen() if inputs.is_concrete(levels) else None,
            correction,
            rule.patience,
            bool(on_host),
            by,
            rule.min_delta,
            ties_in(state),
        )

    @property
    def should_stop(self) -> jax.Array:
        """Whether patience or the evaluations have run out."""
        history = self.history  # its own flag may have been saved under another patience
        return should_stop_after(
            history.evaluations, history.best_index, self.patience, history.steps.shape[-1]
        )

    @property
    def score(self) -> jax.Array:
        """The latest mean loss of the picking half, for a tracker from `lal.watch`. It may steer training.

        With groups it is the worst group's. It is `inf` before the first evaluation, and NaN if that half
        held a NaN.
        """
        raise AttributeError(
            "This tracker stores no scores. For a score that may steer training, start it with lal.watch."
        )

    def resumed(self, *, patience: int | None = None, max_evaluations: int | None = None) -> Tracker:
        """The same tracker, allowed to go on for longer.

        Args:
            patience: The new patience.
            max_evaluations: A larger number. Only "split" allows it: the other corrections have paid for the
                number that was fixed before any evaluation was seen.

        Returns:
            A tracker with the same evaluations and best state.
        """
        history, before = self.history, self.history.steps.shape[-1]
        inputs.check_unbatched(history.steps.ndim == 1, "trackers")
        total = (
            before
            if max_evaluations is None
            else inputs.as_size(max_evaluations, "max_evaluations", minimum=before)
        )
        if total > before and self.correction != "split":
            raise ValueError(
                f'These limits allow for {before} evaluations. Only correction="split" can take more.'
            )
        room = beside(history, History.start(total, None, history.limits.shape[1:]))
        steps, limits = (
            jnp.concatenate([old, new[before:]]) for old, new in zip(history[1:3], room[1:3], strict=True)
        )
        history = history._replace(
            evaluations=jnp.minimum(history.evaluations, before), steps=steps, limits=limits
        )
        if patience is None and self.patience < before:
            patience = self.patience
        return dataclasses.replace(self, history=history, patience=as_patience(patience, total))

    def update(
        self,
        losses: ArrayLike | LossBuffer,
        state: PyTree,
        *,
        step: ArrayLike | None = None,
        where: ArrayLike | None = None,
        score: ArrayLike | None = None,
        groups: LabelsLike | None = None,
    ) -> Tracker:
        """Record one more evaluation. A tracker never changes, so keep the one that this returns.

        One beyond `max_evaluations` raises; under `jit` it is left out, and `report` warns.

        Args:
            losses: What `state` gave on held-out data: `(n,)`, for any n, or a `LossBuffer`. With NaN, the
                evaluation is recorded but is never the best.
            state: The model that gave them, with the same parts as at the start.
            step: Labels the evaluation. By default they count from 1.
            where: Marks the examples to use.
            score: With `by="score"`, a number such as the error rate. Lower is better.
            groups: With `n_groups`, each example's group, as in `lal.limit`.

        Returns:
            The new tracker.
        """
        history, total = self.history, self.history.steps.shape[-1]
        inputs.check_unbatched(history.steps.ndim == 1, "trackers")
        if inputs.is_concrete(history.evaluations) and history.evaluations >= total:
            raise ValueError(
                f"This tracker has had its max_evaluations of {total}, and its limits allow for no more. "
                "Stop when should_stop is set, or start with a larger max_evaluations."
            )
        self._check_groups(losses, groups)
        inputs.check_aligned({"losses": losses, "where": where, "groups": groups})
        sample, rule = as_evaluation(losses, where, "losses"), self._rule()
        step = history.evaluations + 1 if step is None else _as_step(step)
        evaluation = self._evaluated(sample, groups, rule, self._as_score(score))
        history, better = history.add(evaluation, rule, step)
        if self.on_host:
            inputs.require_concrete("A tracker with on_host=True cannot be updated under jit.", better)
        best_state = keep_if(better, state, self.best_state, on_host=self.on_host)
        return dataclasses.replace(self._with_score_of(evaluation), history=history, best_state=best_state)

    def _with_score_of(self, evaluation: Evaluation) -> Tracker:
        """Only a tracker from `watch` has room for it."""
        return self

    def _offered_corrections(self) -> tuple[ranks.CorrectionName, ...]:
        """Those that a warning may advise."""
        return ranks.corrections_for(self.by)

    def _report(self) -> Any:
        """The report without the weights, for `plot`, which may not import this package."""
        from lal_jax.training._report import report  # that module imports this one

        return report(dataclasses.replace(self, best_state=None, ties=()))

    def _shown(self) -> dict[str, Any]:
        levels = {name: self.settings[name] for name in ("alpha", "beta", "m")}
        return {
            **levels,
            "correction": self.correction,
            **({} if self.by == "limit" else {"by": self.by}),
            **self._history().shown(),
            "best_state": self.best_state,
        }

    def _history(self) -> History:
        is_data = all(isinstance(x, jax.Array | np.ndarray | np.generic) for x in self.history[:4])
        return self.history._replace(should_stop=self.should_stop) if is_data else self.history

    def _rule(self) -> Rule:
        if self.exact_levels is not None:
            levels = Levels.thaw(self.exact_levels)
        else:
            levels = ranks.as_levels(*(self.settings[name] for name in ("alpha", "beta", "m")))
        return Rule(levels, self.correction, self.by, self.patience, self.min_delta)

    @programs.keeps_sharding(reduces=None)
    def _evaluated(
        self, sample: ranks.Sample, groups: LabelsLike | None, rule: Rule, score: AnyArray | None
    ) -> Evaluation:
        (count,) = self.history.limits.shape[1:] or (None,)
        sample = sample.grouped(groups, count)
        tier = self.history.judge.best.tier
        if not inputs.is_concrete(tier) or _packing.unpacked(tier)[0] > 0:
            total, offered = len(self.history.steps), self._offered_corrections()
            ranks.warn_if_too_few(sample.counts(), rule.levels, self.correction, total, offered)
        return self.history.assess(
            sample._replace(losses=self._nan_if_changed(sample.losses, rule)), rule, score
        )

    def _check_groups(self, losses: object, groups: LabelsLike | None) -> None:
        (count,) = self.history.limits.shape[1:] or (None,)
        if (groups is None) != (count is None):
            raise ValueError("Pass n_groups at the start and groups at every update, or neither.")
        if (names := ranks.group_names(groups)) and len(names) != count:
            raise ValueError(
                f"groups holds {len(names)} names, and n_groups is {count}. Text is numbered at each update, "
                "so every name must be there. Otherwise pass numbers."
            )
        if groups is not None and isinstance(losses, LossBuffer):
            raise TypeError(
                "groups cannot go with a LossBuffer, which moves its losses. Pass an array, and where=."
            )

    def _as_score(self, score: ArrayLike | None) -> AnyArray | None:
        if (score is None) == (self.by == "score"):
            raise ValueError('Pass by="score" at the start and score at every update, or neither.')
        return (
            None
            if score is None
            else inputs.as_floats(inputs.as_scalar(inputs.as_array(score, "score"), "score"), "score")
        )

    def _nan_if_changed(self, losses: AnyArray, rule: Rule) -> Any:
        """Limits at two levels cannot be compared, and the old ones would be reported at the new level."""
        self._check_settings()
        if inputs.is_concrete(self.settings):
            return losses
        same = jnp.stack([self.settings[name] == value for name, value in _settings(rule).items()]).all()
        return jnp.where(same, losses, jnp.nan)

    def _check_settings(self) -> None:
        if not inputs.is_concrete(self.settings):
            return
        changed = [
            "correction or by" if name == "correction" else name
            for name, value in _settings(self._rule()).items()
            if np.any(np.asarray(self.settings[name]) != value)
        ]
        if changed:
            raise ValueError(
                f"This tracker was saved with another {' and '.join(changed)}, and it has not kept the "
                "losses for new limits. Restore it into one that was started with the same settings."
            )


def _settings(rule: Rule) -> dict[str, Any]:
    def stored(level: AnyArray) -> Any:
        return level.astype(inputs.default_float()) if isinstance(level, np.ndarray) else level

    named = zip(("alpha", "beta", "m"), map(stored, rule.levels[:3]), strict=True)
    return {**dict(named), "correction": np.int32(rule.code)}


def _as_step(step: ArrayLike) -> Any:
    step = inputs.as_scalar(inputs.as_array(step, "step"), "step")
    message = "step must be a whole number from 0 to 2^31 - 1."
    inputs.require(lambda x: inputs.is_label(x.astype(float), 2**31), message, step)
    return step.astype(np.int32)
