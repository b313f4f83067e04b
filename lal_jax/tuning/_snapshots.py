"""A search's checkpoint. It knows each point alone, so the search can resume, and take more points."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lal_jax._runs import storage
from lal_jax._runs.storage import Place
from lal_jax.tuning import _losses
from lal_jax.tuning._batches import Source
from lal_jax.tuning._candidate import Candidate, Kept, by_trainer
from lal_jax.tuning._losses import Losses
from lal_jax.tuning._ranking import Evaluation, Ranking
from lal_jax.tuning._schedule import Schedule

_FILE_BYTES = 1 << 28
_PATIENCE = 20  # saving between rungs takes at most one part in so many of the time


class Snapshots:
    """A file holds some points of one family at one step.

    Its arrays are their names, the digest of the batches so far, the steps at which they were evaluated,
    those losses, and their states. A search that keeps best states stores evaluations in place of losses,
    and those states after the others.
    """

    def __init__(
        self,
        sections: list[storage.Opened],
        candidates: list[Candidate],
        batches: Source,
        schedule: Schedule,
        ranking: Ranking,
    ) -> None:
        self.candidates = candidates
        self.batches = batches
        self.schedule = schedule
        self.ranking = ranking
        self.sections = sections
        self.archive = self.sections[0].archive  # the others only vouch for their points' functions
        self.names = {
            row: _as_number((section.archive.prefix, place))
            for section in self.sections
            for place, row in enumerate(section.rows.tolist())
        }
        self.passing: dict[Place, list[Candidate]] = {}  # files from between rungs, which later ones replace
        self.saved_at: dict[Candidate, int] = {}
        self.to_retrain: list[Candidate] = []  # as first stored, if their functions may have been edited
        self._load()
        self.archive.agree(storage.digest([(x.step, sorted(x.losses)) for x in candidates]))
        self.due = time.monotonic() + 1

    def _load(self) -> None:
        by_name = {
            self.names[candidate.row]: candidate for candidate in self.candidates if candidate.error is None
        }
        maybe_edited = {
            row
            for section in self.sections
            if section.caveat and section.caveat.suggests_an_edit
            for row in section.rows.tolist()
        }
        for place in self.archive.places():  # by step, so each point's latest state comes last
            if (arrays := self.archive.read(place)) is None:
                continue
            members = self._restore(place[0], arrays, by_name)
            if place[0] not in self.schedule.rungs and len(members) == len(arrays[0]):
                self.passing[place] = members
            if not self.to_retrain:
                self.to_retrain = [dataclasses.replace(x) for x in members if x.row in maybe_edited]

    def _restore(self, step: int, arrays: list[np.ndarray], by_name: dict[int, Candidate]) -> list[Candidate]:
        """Those of a file's points that are in this search."""
        names, trained_on, evaluated_at, records, *states = arrays
        members = []
        for slot, name in enumerate(names.tolist()):
            if (member := by_name.get(name)) is None:
                continue
            member.step, member.state = step, member.trainer.unpack(states, slot)
            if not self.schedule.keeps_best:
                member.losses = dict(zip(evaluated_at.tolist(), map(Losses, records[slot]), strict=True))
            elif len(evaluated_at):
                evaluations = map(Evaluation._make, records[slot].tolist())
                member.evaluations = dict(zip(evaluated_at.tolist(), evaluations, strict=True))
                if not member.evaluations[best := member.best_step(step)].has_diverged:
                    member.kept = Kept(best, member.trainer.unpack(states, len(names) + slot), None)
            self.batches.expected.setdefault(step, set()).add(trained_on.tobytes())
            self.saved_at[member] = step
            members.append(member)
        return members

    def verify(self, train: Callable[[list[Candidate], int], None]) -> None:
        """Check what digests could not, and then claim the folder. `train` takes points to a step."""
        caveats = [section.caveat for section in self.sections if section.caveat]
        has_stored_work = any(candidate.step for candidate in self.candidates)
        if self.to_retrain:
            self.archive.warn_of(caveats[0], self._check_by_retraining(train, caveats[0].other_cause))
        elif caveats and has_stored_work:
            self.archive.warn_of(caveats[0], "its functions' shapes and arrays")
        for section in self.sections:
            section.archive.claim()
        self.to_retrain = []

    def _check_by_retraining(self, train: Callable[[list[Candidate], int], None], other_cause: str) -> str:
        """Another version may only have arranged the same work differently. This says what was checked."""
        # A point that went far has not diverged, so it is least likely to amplify rounding.
        stored = max(self.to_retrain, key=lambda x: self.candidates[x.row].step)
        step = stored.step
        evaluated = dataclasses.replace(stored, losses={}, evaluations={}, kept=None)
        retrained = Candidate(stored.row, stored.trainer)
        train([evaluated, retrained], step)

        has_failed = evaluated.error is not None or retrained.error is not None
        training_agrees = not has_failed and _are_trained_alike(retrained, evaluated)
        is_excused = training_agrees or self.batches.have_changed
        if has_failed or not is_excused or not self._scores_agree(stored, evaluated.losses[step]):
            reason = (
                "it was written by a run that differs in the functions or in the arrays that they close "
                "over: a point that was trained again gives other losses"
            )
            raise self.archive.refusal(f"{reason}. {other_cause}" if other_cause else reason)
        return "training one point again" if training_agrees else "evaluating one point again"

    def _scores_agree(self, stored: Candidate, losses: Losses) -> bool:
        if stored.step not in stored.evaluations:
            return _are_near(*_losses.fetched([stored.losses.get(stored.step, losses), losses]))
        old, new = stored.evaluations[stored.step], _losses.evaluated([losses], self.ranking)[0]
        return _are_near(np.array([old.score, old.mean]), np.array([new.score, new.mean]))

    def is_due(self) -> bool:
        is_due = time.monotonic() >= self.due
        if self.archive.shared:
            from jax.experimental import multihost_utils

            return bool(multihost_utils.broadcast_one_to_all(np.int32(is_due)))
        return is_due

    def save(self, candidates: list[Candidate]) -> None:
        if not candidates:
            return
        began = time.monotonic()
        for trainer, members in by_trainer(candidates).items():
            per_file = max(_FILE_BYTES // trainer.state_bytes(), 1)
            for start in range(0, len(members), per_file):
                self._write(members[start : start + per_file])
        for place, members in list(self.passing.items()):
            if all(self.saved_at[member] > place[0] or member.error for member in members):
                self.archive.remove(place)
                del self.passing[place]
        now = time.monotonic()
        self.due = now + max(_PATIENCE * (now - began), 1)

    def _write(self, members: list[Candidate]) -> None:
        step = members[0].step
        names = np.array([self.names[member.row] for member in members], np.int64)
        trained_on = np.frombuffer(self.batches.digest(), np.uint8)
        states = [member.state for member in members]
        records: list[Any]
        if self.schedule.keeps_best:
            evaluated_at = list(members[0].evaluations)
            records = [list(member.evaluations.values()) for member in members]
            states += [(member.kept or member).state for member in members]
        else:  # the last losses give the limit, so they are never taken from a file
            evaluated_at = [stop for stop in self.schedule.stops[:-1] if stop in members[0].losses]
            losses = iter(_losses.fetched([x.losses[stop] for x in members for stop in evaluated_at]))
            records = [[next(losses) for _ in evaluated_at] for _ in members]

        place = step, len(members), _as_number(names)
        heading = names, trained_on, np.array(evaluated_at, np.int64), np.array(records)
        self.archive.write(place, [*heading, *members[0].trainer.pack(states)])
        self.saved_at |= dict.fromkeys(members, step)
        if step not in self.schedule.rungs:
            self.passing[place] = members


def _are_trained_alike(first: Candidate, second: Candidate) -> bool:
    arrays = (candidate.trainer.pack([candidate.state]) for candidate in (first, second))
    if all(map(storage.are_close, *arrays)):
        return True
    return _are_near(*_losses.fetched([first.losses[first.step], second.losses[first.step]]))


def _are_near(first: np.ndarray, second: np.ndarray) -> bool:
    """To a hundredth of their size, since training amplifies rounding."""
    if first.shape != second.shape:
        return False
    finite = np.isfinite(first) & np.isfinite(second)
    if not np.array_equal(first[~finite], second[~finite], equal_nan=True):
        return False
    return bool(np.abs(first[finite] - second[finite]).sum() <= np.abs(second[finite]).sum() / 100)


def _as_number(value: object) -> int:
    """A digest that fits an int64."""
    return int(storage.digest(value)[:15], 16)
