"""The hook for a loop that does its own evaluation."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, PyTree
from lal_jax._core.ranks import Levels
from lal_jax.limits import LossBuffer
from lal_jax.training._evaluations import History, as_evaluation, as_scalar_levels, keep_if
from lal_jax.training._states import beside, copy_of


@results.pytree
class Tracker:
    """Keeps the state that gave the least limit. Read it with `report`.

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
    ) -> Tracker:
        """A tracker whose best limit keeps its guarantee, if training never learns from the evaluations.

        The evaluations may decide when training stops. With "split", only `should_stop` may decide it: the
        limits come from the other half, which must steer nothing.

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

        Returns:
            A tracker that has seen no evaluation.
        """
        inputs.check_option(correction, ranks.CorrectionName, "correction")
        levels, total = as_scalar_levels(alpha, beta, m), inputs.as_size(max_evaluations, "max_evaluations")
        settings = copy_of(jax.tree.map(jnp.asarray, _settings(levels, correction)))
        return cls(
            beside(state, History.start(total, ranks.as_seed(key, correction))),
            copy_of(state, on_host=on_host),
            beside(state, settings),
            levels.frozen() if inputs.is_concrete(levels) else None,
            correction,
            total if patience is None else min(inputs.as_size(patience, "patience"), total),
            bool(on_host),
        )

    @property
    def should_stop(self) -> jax.Array:
        """Whether patience or the evaluations have run out."""
        return self.history.should_stop

    def update(
        self,
        losses: ArrayLike | LossBuffer,
        state: PyTree,
        *,
        step: ArrayLike | None = None,
        where: ArrayLike | None = None,
    ) -> Tracker:
        """Record one more evaluation.

        One beyond `max_evaluations` raises; under `jit` it is left out, and `report` warns.

        Args:
            losses: What `state` gave on held-out data: `(n,)`, for any n, or a `LossBuffer`. With NaN, the
                evaluation is recorded but is never the best.
            state: The model that gave them, with the same parts as at the start.
            step: Labels the evaluation. By default they count from 1.
            where: Marks the examples to use.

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
        sample, levels = as_evaluation(losses, where, "losses"), self._levels()
        step = history.evaluations + 1 if step is None else _as_step(step)
        if not inputs.is_concrete(history.judge.best.tier) or history.judge.best.tier > 0:
            ranks.warn_if_too_few(sample.counts(), levels, self.correction, total)
        sample = sample._replace(losses=self._nan_if_changed(sample.losses, levels))
        history, better = history.add(sample, levels, self.correction, self.patience, step)
        if self.on_host:
            inputs.require_concrete("A tracker with on_host=True cannot be updated under jit.", better)
        best_state = keep_if(better, state, self.best_state, on_host=self.on_host)
        return dataclasses.replace(self, history=history, best_state=best_state)

    def _shown(self) -> dict[str, Any]:
        levels = {name: self.settings[name] for name in ("alpha", "beta", "m")}
        return {
            **levels,
            "correction": self.correction,
            **self.history.shown(),
            "best_state": self.best_state,
        }

    def _levels(self) -> Levels:
        if self.exact_levels is not None:
            return Levels.thaw(self.exact_levels)
        return ranks.as_levels(*(self.settings[name] for name in ("alpha", "beta", "m")))

    def _nan_if_changed(self, losses: AnyArray, levels: Levels) -> Any:
        """Limits at two levels cannot be compared, and the old ones would be reported at the new level."""
        self._check_settings()
        if inputs.is_concrete(self.settings):
            return losses
        wanted = _settings(levels, self.correction)
        same = jnp.stack([self.settings[name] == value for name, value in wanted.items()]).all()
        return jnp.where(same, losses, jnp.nan)

    def _check_settings(self) -> None:
        if not inputs.is_concrete(self.settings):
            return
        wanted = {"correction": ranks.CORRECTIONS.index(self.correction)}
        if self.exact_levels is not None:
            wanted = _settings(Levels.thaw(self.exact_levels), self.correction)
        if changed := [
            name for name, value in wanted.items() if np.any(np.asarray(self.settings[name]) != value)
        ]:
            raise ValueError(
                f"This tracker was saved with another {' and '.join(changed)}. Restore it into one that was "
                "started with the same settings."
            )


def _settings(levels: Levels, correction: ranks.CorrectionName) -> dict[str, Any]:
    def stored(level: AnyArray) -> Any:
        return level.astype(inputs.default_float()) if isinstance(level, np.ndarray) else level

    named = zip(("alpha", "beta", "m"), map(stored, levels[:3]), strict=True)
    return {**dict(named), "correction": np.int32(ranks.CORRECTIONS.index(correction))}


def _as_step(step: ArrayLike) -> Any:
    step = inputs.as_scalar(inputs.as_array(step, "step"), "step")
    message = "step must be a whole number from 0 to 2^31 - 1."
    inputs.require(lambda x: inputs.is_label(x.astype(float), 2**31), message, step)
    return step.astype(np.int32)
