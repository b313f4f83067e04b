"""A search's checkpoint. It knows each point alone, so the search can resume, and take more points."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from lal_jax._runs import engine, grids, storage
from lal_jax._runs.storage import Place
from lal_jax.tuning._batches import Batches
from lal_jax.tuning._population import Candidate, stacked_states
from lal_jax.tuning._trainer import Trainer

_FILE_BYTES = 1 << 28
_PATIENCE = 20  # saving between rungs takes at most one part in so many of the time


class Snapshots:
    """A file holds some points of one family at one step.

    Its arrays are their names, the digest of the batches so far, the steps at which they were evaluated,
    those losses, and their states.
    """

    def __init__(
        self,
        store: storage.Store,
        trainer_of: Callable[[grids.Family], Trainer],
        candidates: list[Candidate],
        batches: Batches,
        stops: list[int],
    ) -> None:
        self.candidates = candidates
        self.batches = batches
        self.stops = stops
        self.sections = _open(store, trainer_of, candidates, stops)
        self.archive = self.sections[0].archive  # the others only vouch for their points' functions
        self.names = {
            row: _as_number((section.archive.prefix, place))
            for section in self.sections
            for place, row in enumerate(section.rows.tolist())
        }
        self.passing: dict[Place, list[Candidate]] = {}  # files from between rungs, which later ones replace
        self.to_retrain: list[Candidate] = []  # as first stored, if their functions may have been edited
        self._load()
        self.archive.agree(storage.digest([(x.step, sorted(x.losses)) for x in candidates]))
        self.due = time.monotonic() + 1

    def _load(self) -> None:
        by_name = {self.names[candidate.row]: candidate for candidate in self.candidates}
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
            if place[0] not in self.stops and len(members) == len(arrays[0]):
                self.passing[place] = members
            if not self.to_retrain:
                self.to_retrain = [dataclasses.replace(x) for x in members if x.row in maybe_edited]

    def _restore(self, step: int, arrays: list[np.ndarray], by_name: dict[int, Candidate]) -> list[Candidate]:
        """Those of a file's points that are in this search."""
        names, trained_on, evaluated_at, losses, *states = arrays
        members = []
        for slot, name in enumerate(names.tolist()):
            if (member := by_name.get(name)) is None:
                continue
            own = zip(states, member.trainer.kinds, strict=True)
            member.step = step
            member.state = [storage.as_kind(array[slot, ...], kind.dtype) for array, kind in own]
            member.losses = dict(zip(evaluated_at.tolist(), losses[slot], strict=True))
            self.batches.expected.setdefault(step, set()).add(trained_on.tobytes())
            members.append(member)
        return members

    def verify(self, train: Callable[[list[Candidate], int], None]) -> None:
        """Check what digests could not, and then claim the folder. `train` takes points to a step."""
        caveats = [section.caveat for section in self.sections if section.caveat]
        has_stored_work = any(candidate.step for candidate in self.candidates)
        if self.to_retrain:
            self.archive.warn_of(caveats[0], self._check_by_retraining(train))
        elif caveats and has_stored_work:
            self.archive.warn_of(caveats[0], "its functions' shapes and arrays")
        for section in self.sections:
            section.archive.claim()
        self.to_retrain = []

    def _check_by_retraining(self, train: Callable[[list[Candidate], int], None]) -> str:
        """Another version may only have arranged the same work differently. This says what was checked."""
        # A point that went far has not diverged, so it is least likely to amplify rounding.
        stored = max(self.to_retrain, key=lambda x: self.candidates[x.row].step)
        step = stored.step
        evaluated = dataclasses.replace(stored, losses={})
        retrained = Candidate(stored.row, stored.trainer)
        train([evaluated, retrained], step)

        losses = evaluated.losses[step]
        scores_agree = _are_near(stored.losses.get(step, losses), losses)
        states_agree = all(map(storage.are_close, retrained.state or [], stored.state or []))
        training_agrees = states_agree or _are_near(retrained.losses[step], losses)
        if not scores_agree or not (training_agrees or self.batches.have_changed):
            raise self.archive.refusal(
                "it was written by a run that differs in the functions or in the arrays that they close "
                "over: a point that was trained again gives other losses"
            )
        return "training one point again" if training_agrees else "evaluating one point again"

    def is_due(self) -> bool:
        is_due = time.monotonic() >= self.due
        if self.archive.shared:
            from jax.experimental import multihost_utils

            return bool(multihost_utils.broadcast_one_to_all(np.int32(is_due)))
        return is_due

    def save(self, families: dict[Trainer, list[Candidate]]) -> None:
        began = time.monotonic()
        for trainer, members in families.items():
            per_file = max(_FILE_BYTES // trainer.state_bytes(), 1)
            for start in range(0, len(members), per_file):
                self._write(members[start : start + per_file])
        for place, members in list(self.passing.items()):
            if all(member.step > place[0] for member in members):
                self.archive.remove(place)
                del self.passing[place]
        now = time.monotonic()
        self.due = now + max(_PATIENCE * (now - began), 1)

    def _write(self, members: list[Candidate]) -> None:
        step = members[0].step
        names = np.array([self.names[member.row] for member in members], np.int64)
        trained_on = np.frombuffer(self.batches.digest(), np.uint8)
        # The last losses give the limit, so they are never taken from a file.
        evaluated_at = [stop for stop in self.stops[:-1] if stop in members[0].losses]
        losses = np.array([[member.losses[stop] for stop in evaluated_at] for member in members])

        place = step, len(members), _as_number(names)
        arrays: list[np.ndarray] = [
            names,
            trained_on,
            np.array(evaluated_at, np.int64),
            losses,
            *stacked_states(members),
        ]
        self.archive.write(place, arrays)
        if step not in self.stops:
            self.passing[place] = members


def _open(
    store: storage.Store,
    trainer_of: Callable[[grids.Family], Trainer],
    candidates: list[Candidate],
    stops: list[int],
) -> list[storage.Opened]:
    trainers = list(dict.fromkeys(candidate.trainer for candidate in candidates))
    inputs = {
        "the kind of run": "tune",
        "n_steps": stops[-1],
        "the rungs' steps": np.array(stops[:-1], np.int64),
    }
    return storage.open_compiled(
        store,
        [trainer.family for trainer in trainers],
        inputs,
        lambda family: trainer_of(family).traced_alone(),
        shared=any(engine.spans_processes(trainer.mesh) for trainer in trainers),
    )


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
