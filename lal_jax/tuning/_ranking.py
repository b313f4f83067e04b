"""The rungs, who goes on at each, and the winner's limit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, ranks


def as_rungs(rungs: object, n_steps: int, n_points: int) -> dict[int, int]:
    """From each step, in order, to the most points that go on from there."""
    if rungs is None:
        return {}
    if isinstance(rungs, str) and rungs == "auto":
        shares = {n_steps // 2: 16, n_steps // 8: 4}
        return {step: math.ceil(n_points / shares[step]) for step in sorted(shares) if step > 0}
    if not isinstance(rungs, Mapping):
        raise TypeError(
            f'rungs must be "auto", None, or a dict from a step to the number kept there; got {rungs!r}.'
        )
    checked = {
        inputs.as_size(step, "a rung's step"): inputs.as_size(kept, "the number kept at a rung")
        for step, kept in rungs.items()
    }
    if checked and max(checked) >= n_steps:
        raise ValueError(
            f"Every rung must come before n_steps = {n_steps:,}, but one is at step {max(checked):,}."
        )
    return dict(sorted(checked.items()))


class Ranking(NamedTuple):
    """The correction pays for every point. A survivor equals its unpruned run, so pruning is only a pick."""

    levels: ranks.Levels
    correction: ranks.Correction
    by: ranks.RuleName

    def picking(self, losses: np.ndarray) -> ranks.Sample:
        """Under "split", only one half of the examples may decide anything."""
        sample = ranks.Sample(losses)
        return self.correction.halves(sample)[0] if self.correction.name == "split" else sample

    def order(self, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows without NaN, from the best to the worst, and every row's score."""
        sample = self.picking(losses)
        rule = ranks.Correction("bonferroni", 1) if self.correction.name == "split" else self.correction
        tier, value = jax.device_get(rule.apply(sample, self.levels, self.by).priority)
        order = np.lexsort((np.asarray(ranks.mean_of(sample)), value, tier))
        if self.by == "mean":
            value = np.where(tier == 1, np.inf, value)
        return order[tier[order] < 3], np.where(tier < 3, value, np.nan)

    def pick(self, losses: np.ndarray) -> ranks.Selection:
        return ranks.select_of(ranks.Sample(losses), self.levels, self.correction, self.by)

    def warn_if_worthless(self, seen: dict[tuple[int, int], np.ndarray], winner: tuple[int, int]) -> None:
        """`seen` has the losses of every evaluation, by its point and step."""
        losses = np.stack(list(seen.values()))
        if len(seen) > 1 and (losses == losses[0]).all():
            inputs.warn(
                "Every point had the same losses at every rung, so the first one won. Check that step trains "
                "the state, and that losses_fn reads it."
            )
        rival = list(seen)[np.argmin(np.asarray(ranks.mean_of(self.picking(losses))))]
        samples = (self.picking(seen[evaluation]) for evaluation in (winner, rival))
        own, best = (jax.device_get(ranks.doubt_of(x, np.zeros(()), x.counts())) for x in samples)
        if (
            self.by != "mean"
            and np.isfinite(own.mean)
            and own.mean - best.mean > max(own.margin, best.margin)
        ):
            inputs.warn(
                f"The winner, point {winner[0]}, has a mean loss of {own.mean:.3g}, and point {rival[0]} had "
                f"{best.mean:.3g} at step {rival[1]:,}. The winner may have overfitted, or hardly learnt, "
                'which a high quantile can favour. Try fewer steps, or by="mean".'
            )
