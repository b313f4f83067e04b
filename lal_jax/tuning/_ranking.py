"""What an evaluation is worth, and the winner's limit."""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, ranks
from lal_jax.tuning._examples import Examples


class Evaluation(NamedTuple):
    """What is kept of one state's losses. Under "split" it comes from the picking half alone.

    All are floats, so that a checkpoint stores them as one array.
    """

    tier: float  # with `value`, its `ranks.Priority`
    value: float
    mean: float
    margin: float  # how far another mean must lie to differ clearly
    digest: float  # of the losses
    score: float

    @property
    def rank(self) -> tuple[float, float, float]:
        return self.tier, self.value, self.mean

    @property
    def has_diverged(self) -> bool:
        return math.isnan(self.score)


class Ranking(NamedTuple):
    """The correction pays for every state that could win, so pruning and stopping are only a pick."""

    levels: ranks.Levels
    correction: ranks.Correction
    by: ranks.RuleName
    examples: Examples

    def evaluate(self, losses: np.ndarray) -> list[Evaluation]:
        """For each row."""
        if self.examples.clusters is not None and len(losses) > 1:  # their limits compile for each shape
            return [self.evaluate(row[None])[0] for row in losses]
        sample, rule = self._halves(losses)[0], self.correction
        if rule.name == "split":
            rule = ranks.Correction("bonferroni", 1)
        tiers, values = jax.device_get(rule.apply(sample, self.levels, self.by).priority)
        scores = np.where(tiers == 1, np.inf, values) if self.by == "mean" else values
        scores = np.where(tiers < 3, scores, np.nan)
        means = np.asarray(ranks.mean_of(sample))
        used = _used(sample)
        with np.errstate(all="ignore"):
            spreads = np.sqrt(
                np.square(used - means[:, None], dtype=float).sum(axis=1) / max(used.shape[1], 1)
            )
        margins = np.where(
            np.isfinite(means), ranks.clear_margin(spreads, np.array(_independent_count(sample))), 0
        )
        table = np.column_stack([tiers, values, means, margins, list(map(_digest, used)), scores])
        return list(map(Evaluation._make, table.tolist()))

    def pick(self, losses: np.ndarray) -> ranks.Selection:
        return ranks.select_of(self.examples.sample(losses), self.levels, self.correction, self.by)

    def behind_the_limit(self, losses: np.ndarray) -> np.ndarray:
        """Those of one state's losses that give its limit."""
        return _used(self._halves(losses[None])[1])[0]

    def warn_if_too_few(self) -> None:
        """Before any training. What clusters need depends on their losses."""
        if self.examples.clusters is None:
            ranks.warn_if_too_few(self.examples.blank.counts(), self.levels, *self.correction[:2])

    def settings(self) -> dict[str, object]:
        """All that decides which of a point's states is the best."""
        correction = self.correction
        pays_for = correction.candidates if self.by == "limit" and correction.name != "split" else 0
        return {
            "by": self.by,
            "the levels": [np.asarray(level, float) for level in self.levels[:3]],
            "correction": correction.name,
            "the number of states that by='limit' pays for": pays_for,
            "key": correction.seed,
            "where, clusters or max_size": self.examples.digest(),
        }

    def _halves(self, losses: np.ndarray) -> tuple[ranks.Sample, ranks.Sample]:
        """The examples that pick, and those that give the limit."""
        sample = self.examples.sample(losses)
        return self.correction.halves(sample) if self.correction.name == "split" else (sample, sample)


def _used(sample: ranks.Sample) -> np.ndarray:
    losses = np.asarray(sample.losses)
    return losses if sample.mask is None else losses[:, np.broadcast_to(sample.mask, losses.shape)[0]]


def _independent_count(sample: ranks.Sample) -> int:
    units = (
        np.arange(sample.losses.shape[-1]) if sample.clusters is None else np.asarray(sample.clusters.codes)
    )
    used = units[np.broadcast_to(sample.used(), (1, len(units)))[0]]
    return len(used) if sample.clusters is None else len(np.unique(used))


def _digest(losses: np.ndarray) -> int:
    """Small enough for a float to hold."""
    return int.from_bytes(hashlib.blake2b(losses.tobytes(), digest_size=6).digest())


def warn_if_worthless(
    seen: dict[tuple[int, int], Evaluation], winner: tuple[int, int], by: ranks.RuleName, keeps_best: bool
) -> None:
    """`seen` has every evaluation, by its point and step."""
    if len(seen) > 1 and len({evaluation.digest for evaluation in seen.values()}) == 1:
        inputs.warn(
            "Every point had the same losses at every evaluation, so the first one won. Check that step "
            "trains the state, and that losses_fn reads it."
        )
    row, step = min(seen, key=lambda place: seen[place].mean)
    own, rival = seen[winner], seen[row, step]
    comparison = (
        f"The winner, point {winner[0]}, has a mean loss of {own.mean:.3g}, and point {row} had "
        f"{rival.mean:.3g} at step {step:,}."
    )
    gap = own.mean - rival.mean if math.isfinite(own.mean) else 0
    # Overfitting spreads the losses, so the winner's own margin would hide it. One standard error is kept.
    has_overfitted = rival.rank < own.rank and step < winner[1] and gap > max(rival.margin, own.margin / 4)
    if has_overfitted and not keeps_best:
        inputs.warn(
            f"{comparison} The winner may have overfitted. Pass every=, to keep each point's best state."
        )
    elif by != "mean" and gap > max(own.margin, rival.margin):
        inputs.warn(
            f"{comparison} The winner may have overfitted, or hardly learnt, which a high quantile can "
            'favour. Try by="mean".'
        )
