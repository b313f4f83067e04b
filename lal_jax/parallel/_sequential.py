"""A test of coverage that may stop as soon as it knows.

After k misses in n runs, a miss rate r has the likelihood L(r) = r^k (1 - r)^(n - k). With r0 = 1 - target,
r1 = r0 + tolerance and D = logit r1 - logit r0, the evidence for each verdict is a mixture of ratios:

    too low:  sum of w L(expit(logit r0 + j D)) / L(r0)
    holds:    sum of w L(expit(logit r1 - j D)) / L(r1)

Each is a supermartingale while its verdict is false, so by Ville's inequality it ever reaches
1 / significance with at most that chance. The step j = 1/2 makes the two boundaries meet.

A two-sided test runs the same again, with hits and misses exchanged.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._claim import Findings, has_upper_side

_RUNS_A_LOOK = 100
_STEPS = np.array([1 / 2, 1, 3, 9])
_WEIGHTS = np.array([1 / 4, 1 / 2, 1 / 8, 1 / 8])


class SequentialTest(NamedTuple):
    """Counts have the cells along their last axis, as `target` has."""

    target: np.ndarray
    tolerance: float
    significance: float
    two_sided: bool = False

    def findings(self, hits: np.ndarray, misses: np.ndarray) -> Findings:
        """For all cells together."""
        is_enough, too_low = self._one_side(hits, misses, self.target)
        holds, too_high = is_enough & ~too_low, np.zeros_like(too_low)
        if self.two_sided:
            is_not_too_much, is_above = self._one_side(misses, hits, 1 - self.target)
            is_not_too_much |= ~has_upper_side(self.target, self.tolerance)
            holds, too_high = holds & is_not_too_much, is_above & ~is_not_too_much
        return Findings(holds, too_low, too_high).together()

    def _one_side(
        self, hits: np.ndarray, misses: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether the share of hits was shown to be within the tolerance, and whether to be too low."""
        promised, tolerated = _logits(target, self.tolerance)
        is_enough = _log_evidence(hits, misses, tolerated, promised) >= -np.log(self.significance)
        too_low = _log_evidence(hits, misses, promised, tolerated) >= np.log(self._odds_of_a_fault())
        return is_enough, too_low

    def _odds_of_a_fault(self) -> float:
        """Any cell may be found at fault, on either side, so they share the significance."""
        return self.target.size * (2 if self.two_sided else 1) / self.significance

    def most_runs(self) -> float:
        """About where the boundaries meet: by then even the rate midway has given either verdict."""
        target = self.target
        if self.two_sided:
            target = np.concatenate([target, 1 - target[has_upper_side(target, self.tolerance)]])
        promised, tolerated = _logits(target, self.tolerance)
        rate = special.expit((promised + tolerated) / 2)
        gain = _log_likelihood(1 - rate, rate, special.logit(rate)) - np.maximum(
            *(_log_likelihood(1 - rate, rate, null) for null in (promised, tolerated))
        )
        needed = np.log(self._odds_of_a_fault() / _WEIGHTS[0])
        return float(needed / max(gain.min(), 1e-18))

    def interval(self, hits: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coverages that Robbins's beta mixture has not refuted. They hold at all times and cells."""
        mixture = special.betaln(hits + 0.5, misses + 0.5) - special.betaln(0.5, 0.5)
        floor = mixture + np.log(self.significance / self.target.size)
        coverage = hits / np.maximum(hits + misses, 1)
        inner = np.stack([coverage, coverage])
        outer = np.array([[0.0], [1.0]])
        for _ in range(60):
            middle = (inner + outer) / 2
            stands = special.xlogy(hits, middle) + special.xlog1py(misses, -middle) > floor
            inner, outer = np.where(stands, middle, inner), np.where(stands, outer, middle)
        return outer[0], outer[1]


@np.errstate(invalid="ignore")
def evidence_of_too_few(
    coverage: np.ndarray, target: np.ndarray, tolerance: np.ndarray, n_runs: np.ndarray
) -> np.ndarray:
    """What the test holds against each cell. Only the order of these numbers has a meaning."""
    hits = coverage.astype(float) * n_runs
    evidence = _log_evidence(hits, n_runs - hits, *_logits(target.astype(float), tolerance))
    return np.where((coverage < target) & (target > tolerance), evidence, -np.inf)


def _logits(target: np.ndarray, tolerance: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the promised miss rate, and of the tolerated one."""
    rate = np.clip(1 - target, 1e-12, 1 - 1e-12)
    return special.logit(rate), special.logit(np.minimum(rate + tolerance, 1 - 1e-12))


def _log_likelihood(hits: np.ndarray, misses: np.ndarray, logit: np.ndarray) -> np.ndarray:
    return misses * special.log_expit(logit) + hits * special.log_expit(-logit)


def _log_evidence(hits: np.ndarray, misses: np.ndarray, null: np.ndarray, toward: np.ndarray) -> np.ndarray:
    terms = [
        np.log(w) + _log_likelihood(hits, misses, null + j * (toward - null))
        for j, w in zip(_STEPS, _WEIGHTS, strict=True)
    ]
    return np.logaddexp.reduce(terms) - _log_likelihood(hits, misses, null)


def counts_at_the_stop(test: SequentialTest, pieces: Iterable[PyTree]) -> np.ndarray:
    """Each cell's hits, misses and NaNs at the first look that decides or finds a NaN, or at the end."""
    total = np.zeros((3, test.target.size), np.int64)
    for piece in pieces:
        outputs = map(programs.to_host, jax.tree.leaves(piece))
        values = np.hstack([output.reshape(len(output), -1) for output in outputs])
        kinds = np.stack([values == 1, values == 0, values != values], axis=1)
        check_booleans(~kinds.any(axis=1))
        since_last_look = total[:, 0].sum() % _RUNS_A_LOOK
        ends = np.arange(_RUNS_A_LOOK - since_last_look, len(values) + 1, _RUNS_A_LOOK)
        starts = np.concatenate([[0], ends[ends < len(values)]])
        sums = total + np.add.reduceat(kinds, starts, dtype=np.int64).cumsum(axis=0)
        hits, misses, n_nan = sums[: len(ends)].swapaxes(0, 1)
        if (stops := np.any(test.findings(hits, misses), axis=0) | n_nan.any(axis=1)).any():
            return sums[stops.argmax()]
        total = sums[-1]
    return total


@inputs.when_concrete
def check_booleans(n_other: jax.typing.ArrayLike) -> None:
    if np.any(n_other):
        raise ValueError("trial must return booleans, or 1, 0 and NaN; use monte_carlo for others.")
