"""Train to each rung, and drop the worst there."""

from __future__ import annotations

import numpy as np

from lal_jax.parallel._progress import Progress
from lal_jax.tuning._batches import Batches
from lal_jax.tuning._population import Candidate, Cohort
from lal_jax.tuning._ranking import Ranking
from lal_jax.tuning._snapshots import Snapshots


def race(
    candidates: list[Candidate],
    kept: dict[int, int],
    ranking: Ranking,
    source: Batches,
    snapshots: Snapshots | None,
    bar: Progress,
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Every point's score at each step in `kept`, whose last is the end, and how far each point got."""
    alive, scores, steps = candidates, {}, np.zeros(len(candidates), int)
    for stop, count in kept.items():
        rows = [x.row for x in alive]
        bar.advance(sum(min(x.step, stop) - int(steps[x.row]) for x in alive), f"training {len(alive):,}")
        _train_to(stop, alive, source, snapshots, bar)
        order, own = ranking.order(np.stack([x.losses[stop] for x in alive]))
        steps[rows], scores[stop] = stop, np.full(len(candidates), np.nan, own.dtype)
        scores[stop][rows] = own
        if not len(order):
            raise ValueError(
                f"Every point still in the search had NaN in its losses or its state by step {stop:,}. Try "
                "lower learning rates, and check the data for NaN."
            )
        if stop < source.n_steps:
            for place in np.setdiff1d(np.arange(len(alive)), order[:count]):
                alive[place].state = None
            alive = [alive[place] for place in np.sort(order[:count])]
    return scores, steps


def planned_steps(kept: dict[int, int], n_points: int) -> int:
    counts = np.minimum.accumulate([n_points, *kept.values()])[:-1]
    return int(counts @ np.diff([0, *kept]))


def _train_to(
    stop: int, alive: list[Candidate], source: Batches, snapshots: Snapshots | None, bar: Progress
) -> None:
    """After a checkpoint, points may stand at different steps. Those behind catch up with the others."""
    while waiting := [x for x in alive if stop not in x.losses]:
        start, *later = sorted({x.step for x in waiting})
        cohort, goal = Cohort([x for x in waiting if x.step == start]), min([*later, stop])
        evaluates = False
        while not evaluates and (cohort.step < goal or start == stop):
            chunk = source.take(cohort.step, goal)
            evaluates = chunk.stop == stop
            for count in cohort.train(chunk, evaluates=evaluates):
                bar.advance(count * (chunk.stop - chunk.start), bar.status)
            saves = snapshots and start < stop and (evaluates or source.failure or snapshots.is_due())
            if saves or chunk.stop == goal:
                cohort.hand_back(evaluated=evaluates)
            if snapshots and saves:
                snapshots.save(cohort.trainers)
