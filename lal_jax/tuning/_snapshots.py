"""A search's checkpoint. It knows each point alone, so the search can resume, and take more points."""

from __future__ import annotations

import functools
import time

import numpy as np

from lal_jax._core import programs
from lal_jax.parallel import _files
from lal_jax.parallel._archive import Place
from lal_jax.parallel._devices import spans_processes
from lal_jax.parallel._family import Family
from lal_jax.parallel._identity import digest
from lal_jax.parallel._parts import parts_of
from lal_jax.parallel._stores import Store
from lal_jax.tuning._batches import Batches
from lal_jax.tuning._population import Candidate
from lal_jax.tuning._trainer import Trainer

_FILE_BYTES = 1 << 28
_PATIENCE = 20  # saving between rungs takes at most one part in so many of the time


class Snapshots:
    """A file holds some points of one family at one step: their names, the digest of the batches so far,
    the steps at which they were evaluated, those losses, and their states."""

    def __init__(
        self,
        store: Store,
        trainers: dict[Family, Trainer],
        candidates: list[Candidate],
        batches: Batches,
        stops: list[int],
    ) -> None:
        parts, self.batches, self.stops = parts_of(trainers, store), batches, stops
        inputs = {
            "the kind of run": "tune",
            "n_steps": stops[-1],
            "the rungs' steps": np.array(stops[:-1], np.int64),
        }
        shared = any(spans_processes(trainer.mesh) for trainer in trainers.values())
        trace = functools.cache(lambda family: trainers[family].traced_alone())
        archives = [part.open(store, inputs, trace, shared=shared) for part in parts]
        self.archive = archives[0]  # the others only vouch for their points' functions
        self.names = {
            row: int(digest((part.prefix, place))[:15], 16)
            for part in parts
            for place, row in enumerate(part.rows.tolist())
        }
        self.passing: dict[Place, list[Candidate]] = {}  # files from between rungs, which later ones replace
        self._load({self.names[candidate.row]: candidate for candidate in candidates})
        self.archive.agree(digest([(x.step, sorted(x.losses)) for x in candidates]))
        if (doubted := next((x for x in archives if x.doubt), None)) and any(x.step for x in candidates):
            doubted.warn_of_doubt("its functions' shapes and arrays")
        self.due = time.monotonic() + 1

    def _load(self, candidates: dict[int, Candidate]) -> None:
        for place in self.archive.places():  # by step, so each point's latest state comes last
            if (arrays := self.archive.read(place)) is None:
                continue
            names, trained_on, steps, losses, *states = arrays
            members = {
                slot: candidates[name] for slot, name in enumerate(names.tolist()) if name in candidates
            }
            for slot, member in members.items():
                member.step = place[0]
                member.state = [
                    _files.as_kind(x[slot, ...], kind)
                    for x, kind in zip(states, member.trainer.kinds, strict=True)
                ]
                member.losses = dict(zip(steps.tolist(), losses[slot], strict=True))
                self.batches.expected.setdefault(place[0], set()).add(trained_on.tobytes())
            if place[0] not in self.stops and len(members) == len(names):
                self.passing[place] = list(members.values())

    def is_due(self) -> bool:
        due = time.monotonic() >= self.due
        if self.archive.shared:
            from jax.experimental import multihost_utils

            return bool(multihost_utils.broadcast_one_to_all(np.int32(due)))
        return due

    def save(self, families: dict[Trainer, list[Candidate]]) -> None:
        began = time.monotonic()
        for trainer, own in families.items():
            size = max(_FILE_BYTES // programs.size_in_bytes(trainer.kinds), 1)
            for start in range(0, len(own), size):
                self._write(own[start : start + size])
        for place in [
            place for place, members in self.passing.items() if all(x.step > place[0] for x in members)
        ]:
            self.archive.remove(place)
            del self.passing[place]
        self.due = time.monotonic() + max(_PATIENCE * (time.monotonic() - began), 1)

    def _write(self, members: list[Candidate]) -> None:
        names, step = np.array([self.names[x.row] for x in members], np.int64), members[0].step
        # The last losses give the limit, so they are never taken from a file.
        steps = [stop for stop in self.stops[:-1] if stop in members[0].losses]
        losses = np.array([[x.losses[stop] for stop in steps] for x in members])
        states = [np.stack(leaves) for leaves in zip(*(x.state or [] for x in members), strict=True)]
        place = step, len(members), int(digest(names)[:15], 16)
        trained_on = np.frombuffer(self.batches.digest(), np.uint8)
        self.archive.write(place, [names, trained_on, np.array(steps, np.int64), losses, *states])
        if step not in self.stops:
            self.passing[place] = members
