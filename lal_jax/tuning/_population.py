"""Every point's state, and the training of many points side by side."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._devices import share, under
from lal_jax.parallel._running import is_out_of_memory
from lal_jax.tuning._batches import Chunk
from lal_jax.tuning._trainer import Orders, Trainer


@dataclasses.dataclass
class Candidate:
    """A point, how far it has been trained, and its held-out losses by step. Its state is on the host."""

    row: int
    trainer: Trainer
    step: int = 0
    state: list[np.ndarray] | None = None
    losses: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)


@contextlib.contextmanager
def compiling(chunk: Chunk) -> Iterator[Callable[[Trainer], None]]:
    """The trainers that are handed in compile side by side, and are ready for this chunk at the end."""
    pool, begun = ThreadPoolExecutor(programs.core_count()), {}

    def begin(trainer: Trainer) -> None:
        if chunk.kind not in trainer.calls:
            begun[trainer] = pool.submit(trainer.lowered(chunk))

    try:
        yield begin
        for trainer, future in begun.items():
            trainer.adopt(chunk, future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Round:
    """A block for each device, of candidates with one trainer. Spare slots repeat a candidate."""

    def __init__(self, members: list[Candidate], first_device: int) -> None:
        self.members, self.trainer, self.is_new = members, members[0].trainer, members[0].state is None
        devices, width = self.trainer.devices, self.trainer.width
        self.slots = (first_device * width + np.arange(len(members))) % (devices * width)
        self.is_busy = np.isin(np.arange(devices), self.slots // width).astype(np.int32)
        owners = np.full(devices * width, len(members) - 1)
        owners[self.slots] = np.arange(len(members))
        with under(self.trainer.mesh):
            self.points = self.trainer.family.arrays_of(np.array([members[i].row for i in owners]))
        self.states: list[Any] = self.trainer.zeros()
        if not self.is_new:
            self.states = [np.stack(x) for x in zip(*(members[i].state or [] for i in owners), strict=True)]
        self.results: Any = None

    def begin(self, chunk: Chunk, batches: PyTree, *, evaluates: bool) -> None:
        orders = np.outer([self.is_new, chunk.start, chunk.stop - chunk.start, evaluates], self.is_busy)
        with under(self.trainer.mesh), self._naming_its_points():
            first = self.points, self.trainer.placed(self.states), Orders(*orders.astype(np.int32)), batches
            (self.states, self.results), self.is_new = self.trainer.calls[chunk.kind](first), False

    def wait(self, *, stays: bool) -> None:
        with self._naming_its_points():
            jax.block_until_ready((self.states, self.results))
        if not stays:
            self.states = list(map(programs.to_host, self.states))

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        states = list(map(programs.to_host, self.states))
        losses, diverged = map(programs.to_host, self.results)
        for member, slot in zip(self.members, self.slots, strict=True):
            member.step, member.state = step, [x[slot, ...] for x in states]
            if evaluated:
                own = np.asarray(inputs.as_floats(losses[slot], "losses", rounding="up"))
                member.losses[step] = np.full_like(own, np.nan) if diverged[slot] else own

    @contextlib.contextmanager
    def _naming_its_points(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            named = [self.trainer.family.grid.describe(member.row) for member in self.members[:8]]
            error.add_note(f"It was raised for {' or '.join(named)}{' or others' * (len(self.members) > 8)}.")
            if is_out_of_memory(error):
                error.add_note(f"A device was training {self.trainer.width:,} at once. See batch_size.")
            raise


class Cohort:
    """Candidates at the same step. Between chunks their states stay on the devices, if all fit there."""

    def __init__(self, members: list[Candidate]) -> None:
        self.members, self.rounds, self.step = members, list[_Round](), members[0].step
        self.trainers = {member.trainer: list[Candidate]() for member in members}
        for member in members:
            self.trainers[member.trainer].append(member)
        blocks = 0  # dealt in turn, so that small families use different devices
        for trainer, own in self.trainers.items():
            size = trainer.devices * trainer.width
            for start in range(0, len(own), size):
                self.rounds.append(_Round(own[start : start + size], blocks % trainer.devices))
                blocks += int(self.rounds[-1].is_busy.sum())
        held = sum(x.trainer.width * programs.size_in_bytes(x.trainer.kinds) for x in self.rounds)
        self.stays = 4 * held <= programs.device_memory(members[0].trainer.on_cpu)

    def train(self, chunk: Chunk, *, evaluates: bool) -> Iterator[int]:
        """Yield the number of candidates in each round that has finished."""
        with compiling(chunk) as begin:
            for trainer in self.trainers:
                begin(trainer)
        meshes = {trainer.mesh for trainer in self.trainers}
        batches = {mesh: share(mesh, chunk.batches) for mesh in meshes}
        threads = min(len(self.rounds), *(trainer.threads for trainer in self.trainers))

        def work(one: _Round, *, waits: bool = True) -> _Round:
            one.begin(chunk, batches[one.trainer.mesh], evaluates=evaluates)
            if waits:
                one.wait(stays=self.stays)
            return one

        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                yield from (len(one.members) for one in pool.map(work, self.rounds))
        elif self.stays and not any(x.waits_for_threads for trainer in self.trainers for x in trainer.needs):
            for one in [work(one, waits=False) for one in self.rounds]:  # no device waits for another
                one.wait(stays=True)
                yield len(one.members)
        else:
            yield from (len(work(one).members) for one in self.rounds)
        self.step = chunk.stop

    def hand_back(self, *, evaluated: bool) -> None:
        for one in self.rounds:
            one.hand_back(self.step, evaluated=evaluated)
