"""Train to each evaluation, stop the points that no longer improve, and drop the worst at each rung."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from lal_jax._core import inputs
from lal_jax._runs.engine import Progress
from lal_jax.tuning import _losses
from lal_jax.tuning._batches import Source
from lal_jax.tuning._candidate import Candidate, Catch, Cohort, Kept, by_trainer
from lal_jax.tuning._losses import Losses
from lal_jax.tuning._ranking import Evaluation, Ranking
from lal_jax.tuning._schedule import Schedule
from lal_jax.tuning._snapshots import Snapshots


@dataclasses.dataclass
class Race:
    """After a checkpoint it goes through the stored evaluations first, and so decides as it did before.

    Attributes:
        report: Gets the row, the step and the score of each new evaluation.
        steps: How far each point got. A checkpoint may hold more of it.
        scores: What ranked each point at each rung.
        stopped: Points that train no further, but whose best states may still win.
    """

    candidates: list[Candidate]
    schedule: Schedule
    ranking: Ranking
    source: Source
    snapshots: Snapshots | None
    catch: Catch
    bar: Progress
    report: Callable[[int, int, float], object]

    def __post_init__(self) -> None:
        self.steps = np.zeros(len(self.candidates), int)
        self.scores: dict[int, np.ndarray] = {}
        self.stopped: list[Candidate] = []
        self.best_score = math.inf
        self.cohort: Cohort | None = None  # the latest, whose states may still be on the devices

    def run(self) -> list[Candidate]:
        """The finalists, each with the state that it offers and that state's losses."""
        if self.snapshots is not None:
            self.snapshots.verify(self._train_again)
        training = self.candidates
        for stop in self.schedule.stops:
            training = self._advance(training, stop)
            if stop in self.schedule.rungs:
                training = self._at_rung(training, stop)
        finalists = sorted([*training, *self.stopped], key=lambda x: x.row)
        self._offer_states(finalists)
        return self._not_failed(finalists, self.schedule.n_steps)

    def outcome(self, candidate: Candidate) -> str:
        step = int(self.steps[candidate.row])
        if candidate.error is not None:
            return "failed"
        if candidate.evaluations[step].has_diverged:
            return "diverged"
        if step == self.schedule.n_steps:
            return "finished"
        return "stopped" if candidate in self.stopped else "dropped"

    def _advance(self, training: list[Candidate], stop: int) -> list[Candidate]:
        """Those that may train on after this evaluation."""
        already_done = sum(min(x.step, stop) - int(self.steps[x.row]) for x in training if x.error is None)
        self.bar.advance(already_done, self._status(training))
        self._train_to(stop, training, self.snapshots)
        training = [x for x in training if x.error is None]
        self._evaluate([x for x in training if stop not in x.evaluations], stop)
        for candidate in training:
            self.steps[candidate.row] = stop
            self.best_score = min(self.best_score, candidate.evaluations[stop].score)
        self.bar.say(self._status(training))

        ending = {x for x in training if x.step == stop and self._is_over(x)}
        for candidate in ending:
            candidate.state = None
        self.stopped += [x for x in training if x in ending and x.kept is not None]
        return [x for x in training if x not in ending]

    def _status(self, training: list[Candidate]) -> str:
        best = f", best {self.ranking.by} {self.best_score:.4g}" if self.best_score < math.inf else ""
        return f"training {len(training):,}{best}"

    def _is_over(self, candidate: Candidate) -> bool:
        if not self.schedule.keeps_best or candidate.step not in candidate.evaluations:
            return False
        if candidate.kept is None or candidate.evaluations[candidate.step].has_diverged:
            return True
        return self.schedule.has_run_out(candidate.kept.step, candidate.step)

    def _standing(self, candidate: Candidate, stop: int) -> Evaluation:
        return candidate.evaluations[candidate.best_step(stop) if self.schedule.keeps_best else stop]

    def _at_rung(self, training: list[Candidate], stop: int) -> list[Candidate]:
        """Those that go on. The others give up their states."""
        standings = {x: self._standing(x, stop) for x in [*training, *self.stopped]}
        self.scores[stop] = np.full(len(self.candidates), np.nan, inputs.default_float())
        for candidate, standing in standings.items():
            self.scores[stop][candidate.row] = standing.score
        sound = [x for x in training if not standings[x].has_diverged]
        self._not_failed([*sound, *self.stopped], stop)
        if stop == self.schedule.n_steps:
            return sound

        best = sorted(sound, key=lambda x: standings[x].rank)[: self.schedule.rungs[stop]]
        going_on = {standings[x].digest for x in best}  # a rung cannot tell equal losses apart
        survivors = [x for x in sound if standings[x].digest in going_on]
        for candidate in set(training) - set(survivors):
            candidate.state = candidate.kept = None
        return survivors

    def _not_failed(self, left: list[Candidate], stop: int) -> list[Candidate]:
        """It raises if there is none."""
        if sound := [x for x in left if x.error is None]:
            return sound
        if failed := [x for x in self.candidates if x.error is not None]:
            raise ValueError(
                f"No point is left by step {stop:,}, and {len(failed):,} failed. Point {failed[0].row} "
                f"raised {failed[0].error}"
            )
        raise ValueError(
            f"Every point still in the search had NaN in its losses or its state by step {stop:,}. Try "
            "lower learning rates, and check the data for NaN."
        )

    def _evaluate(self, members: list[Candidate], stop: int) -> None:
        if not members:
            return
        evaluations = _losses.evaluated([x.losses[stop] for x in members], self.ranking)
        for member, evaluation in zip(members, evaluations, strict=True):
            member.evaluations[stop] = evaluation
        if self.schedule.keeps_best:
            _keep_the_best({member: member.losses.pop(stop) for member in members})

    def _offer_states(self, finalists: list[Candidate]) -> None:
        """The losses that give the limit are those of the very state that is offered."""
        for finalist in finalists:
            if not self.schedule.keeps_best:
                finalist.kept = Kept(finalist.step, finalist.state, finalist.losses[finalist.step])
            elif (kept := finalist.kept) is not None and kept.losses is None:
                again = Candidate(finalist.row, finalist.trainer, kept.step, kept.state)
                self._train_to(kept.step, [again], None)
                finalist.kept, finalist.error = kept._replace(losses=again.losses.get(kept.step)), again.error
                self._warn_if_changed(finalist, again)

    def _warn_if_changed(self, finalist: Candidate, again: Candidate) -> None:
        if again.error is not None:
            return
        then = finalist.evaluations[again.step]
        (now,) = _losses.evaluated([again.losses[again.step]], self.ranking)
        if not math.isclose(now.mean, then.mean, rel_tol=0.01):
            inputs.warn(
                f"Point {finalist.row} had a mean loss of {then.mean:.3g} at step {again.step:,}, but the "
                f"copy of that state has {now.mean:.3g}, and the pick goes by the copy. Unless losses_fn is "
                "random, step changes something that a copy does not hold, such as the arrays in a closure."
            )

    def _train_again(self, copies: list[Candidate], step: int) -> None:
        """Train and evaluate copies of points. Batches are read once, so all that need them come along."""
        behind = [candidate for candidate in self.candidates if candidate.step < step]
        for stop in [*(stop for stop in self.schedule.stops if stop < step), step]:
            due = [x for x in [*copies, *behind] if x.step <= stop and not self._is_over(x)]
            self._train_to(stop, due, None)

    def _train_to(self, stop: int, members: list[Candidate], snapshots: Snapshots | None) -> None:
        """After a checkpoint, points may stand at different steps. Those behind catch up with the others."""
        while waiting := [x for x in members if x.awaits(stop)]:
            start, *later = sorted({x.step for x in waiting})
            has_news = start < stop  # otherwise they are only evaluated again
            cohort = [x for x in waiting if x.step == start]
            self._train_cohort(cohort, min([*later, stop]), stop, snapshots if has_news else None)

    def _may_halve(self) -> bool:
        """A block's width changes rounding, so no loss that gives the limit may have a say in it."""
        if self.ranking.correction.name == "split":
            return True
        return not any(x.evaluations or x.losses for x in self.candidates)

    def _train_cohort(
        self, members: list[Candidate], goal: int, stop: int, snapshots: Snapshots | None
    ) -> None:
        cohort = self.cohort = members[0].trainer.cohort(members, self.catch, self.cohort)
        step, may_halve = members[0].step, self._may_halve()
        is_there = False
        while not is_there:
            stack = self.source.take(step, goal)
            step, is_there, evaluates = stack.stop, stack.stop == goal, stack.stop == stop
            counts = cohort.train(
                stack, evaluates=evaluates, may_halve=may_halve, meanwhile=self.source.read_ahead
            )
            for count in counts:
                if snapshots is self.snapshots:
                    self.bar.advance(count * (stack.stop - stack.start), self.bar.status)

            must_save = (evaluates and stop in self.schedule.rungs) or self.source.failure is not None
            saves_all = snapshots is not None and (must_save or snapshots.is_due())
            if saves_all or is_there:
                cohort.hand_back(step, evaluated=evaluates)
            members = [x for x in members if x.error is None]
            news = [x for x in members if x is self.candidates[x.row]] if evaluates else []
            self._record(news, stop, members if saves_all else [], snapshots)

    def _record(
        self, news: list[Candidate], stop: int, to_save: list[Candidate], snapshots: Snapshots | None
    ) -> None:
        """Score new losses and save, before `report` can interrupt. A point that is over is always saved."""
        scored = news if stop in self.schedule.stops else []
        self._evaluate(scored, stop)
        if snapshots is not None:
            snapshots.save([x for x in news if self._is_over(x)])
            snapshots.save([x for x in to_save if not self._is_over(x)])
        for member in scored:
            self.report(member.row, stop, member.evaluations[stop].score)


def _keep_the_best(losses: dict[Candidate, Losses]) -> None:
    for trainer, improved in by_trainer(list(filter(_has_improved, losses))).items():
        for candidate, copy in zip(improved, trainer.copies([x.state for x in improved]), strict=True):
            candidate.kept = Kept(candidate.step, copy, losses[candidate] if trainer.copies_all else None)


def _has_improved(candidate: Candidate) -> bool:
    new, kept = candidate.evaluations[candidate.step], candidate.kept
    return not new.has_diverged and (kept is None or new.rank < candidate.evaluations[kept.step].rank)
