"""Train to each rung, and drop the worst there."""

from __future__ import annotations

import numpy as np

from lal_jax._runs.engine import Progress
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
    if snapshots is not None:
        snapshots.verify(lambda again, step: _train_again(again, step, candidates, list(kept), source))

    alive = candidates
    scores = {}
    steps = np.zeros(len(candidates), int)
    for stop, count in kept.items():
        already_done = sum(min(x.step, stop) - int(steps[x.row]) for x in alive)
        bar.advance(already_done, f"training {len(alive):,}")
        _train_to(stop, alive, source, snapshots, bar)

        order, own_scores = ranking.order(np.stack([x.losses[stop] for x in alive]))
        rows = [x.row for x in alive]
        steps[rows] = stop
        scores[stop] = np.full(len(candidates), np.nan, own_scores.dtype)
        scores[stop][rows] = own_scores
        if not len(order):
            raise ValueError(
                f"Every point still in the search had NaN in its losses or its state by step {stop:,}. Try "
                "lower learning rates, and check the data for NaN."
            )
        if stop < source.n_steps:
            alive = _survivors(alive, order[:count])
    return scores, steps


def planned_steps(kept: dict[int, int], n_points: int) -> int:
    counts = np.minimum.accumulate([n_points, *kept.values()])[:-1]
    return int(counts @ np.diff([0, *kept]))


def _survivors(alive: list[Candidate], places: np.ndarray) -> list[Candidate]:
    """The others give up their states."""
    for place in np.setdiff1d(np.arange(len(alive)), places):
        alive[place].state = None
    return [alive[place] for place in np.sort(places)]


def _train_again(
    again: list[Candidate], step: int, candidates: list[Candidate], stops: list[int], source: Batches
) -> None:
    """Train and evaluate copies of points. Batches are read once, so all that need them come along."""
    behind = [candidate for candidate in candidates if candidate.step < step]
    earlier_stops = [stop for stop in stops if stop < step]
    for stop in [*earlier_stops, step]:
        due = [candidate for candidate in [*again, *behind] if candidate.step <= stop]
        _train_to(stop, due, source, None, Progress(0, False, "step"))


def _train_to(
    stop: int, alive: list[Candidate], source: Batches, snapshots: Snapshots | None, bar: Progress
) -> None:
    """After a checkpoint, points may stand at different steps. Those behind catch up with the others."""
    while waiting := [x for x in alive if stop not in x.losses]:
        start, *later = sorted({x.step for x in waiting})
        cohort = Cohort([x for x in waiting if x.step == start])
        goal = min([*later, stop])
        has_news = start < stop  # otherwise it is only evaluated again
        _train_cohort(cohort, goal, stop, source, snapshots if has_news else None, bar)


def _train_cohort(
    cohort: Cohort, goal: int, rung: int, source: Batches, snapshots: Snapshots | None, bar: Progress
) -> None:
    is_there = False
    while not is_there:
        stack = source.take(cohort.step, goal)
        is_there = stack.stop == goal
        evaluates = stack.stop == rung
        for count in cohort.train(stack, evaluates=evaluates):
            bar.advance(count * (stack.stop - stack.start), bar.status)

        must_save = evaluates or source.failure is not None
        if snapshots is not None and (must_save or snapshots.is_due()):
            cohort.hand_back(evaluated=evaluates)
            snapshots.save(cohort.trainers)
        elif is_there:
            cohort.hand_back(evaluated=evaluates)
