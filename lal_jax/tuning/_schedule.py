"""When a search evaluates its points, and how many go on."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lal_jax._core import inputs


class Schedule(NamedTuple):
    """`rungs` goes from a step to the most points that go on, and ends with the last step."""

    rungs: dict[int, int]
    stops: list[int]  # of all evaluations
    every: int | None
    patience: int | None

    @property
    def keeps_best(self) -> bool:
        return self.every is not None

    @property
    def n_steps(self) -> int:
        return self.stops[-1]

    def has_run_out(self, best_step: int, step: int) -> bool:
        """Whether `patience` evaluations have followed the best one."""
        since = bisect.bisect(self.stops, step) - bisect.bisect(self.stops, best_step)
        return self.patience is not None and since >= self.patience

    def planned_steps(self, n_points: int) -> int:
        counts = np.minimum.accumulate([n_points, *self.rungs.values()])[:-1]
        return int(counts @ np.diff([0, *self.rungs]))


def as_schedule(
    n_steps: int, rungs: object, every: int | None, patience: int | None, n_points: int
) -> Schedule:
    n_steps = inputs.as_size(n_steps, "n_steps")
    kept = _as_rungs(rungs, n_steps, n_points) | {n_steps: 1}
    if every is None:
        if patience is not None:
            raise TypeError("patience counts evaluations, so it needs every=, the steps between them.")
        return Schedule(kept, list(kept), None, None)
    every = inputs.as_size(every, "every")
    inputs.check_size(n_steps // every, "max_evaluations", "It is n_steps / every.")
    patience = None if patience is None else inputs.as_size(patience, "patience")
    return Schedule(kept, sorted({*kept, *range(every, n_steps, every)}), every, patience)


def _as_rungs(rungs: object, n_steps: int, n_points: int) -> dict[int, int]:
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
