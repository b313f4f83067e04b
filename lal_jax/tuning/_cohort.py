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
from lal_jax._runs import engine
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._trainer import Instructions, Trainer

_POINTS_NAMED = 8


@dataclasses.dataclass
class Candidate:
    """A point, how far it has been trained, and its held-out losses by step. Its state is on the host."""

    row: int
    trainer: Trainer
    step: int = 0
    state: list[np.ndarray] | None = None
    losses: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)


def stacked_states(candidates: list[Candidate]) -> list[np.ndarray]:
    states = [candidate.state or [] for candidate in candidates]
    return [np.stack(arrays) for arrays in zip(*states, strict=True)]


@contextlib.contextmanager
def compiling(stack: BatchStack) -> Iterator[Callable[[Trainer], None]]:
    """The trainers that are handed in compile side by side, and are ready for these batches at the end."""
    pool = ThreadPoolExecutor(programs.core_count())
    begun = {}

    def begin(trainer: Trainer) -> None:
        if stack.kind not in trainer.calls:
            begun[trainer] = pool.submit(trainer.lowered(stack))

    try:
        yield begin
        for trainer, future in begun.items():
            trainer.adopt(stack, future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Blocks:
    """A block for each device, of candidates with one trainer. Spare slots repeat a candidate."""

    def __init__(self, members: list[Candidate], first_device: int) -> None:
        self.members = members
        self.trainer = trainer = members[0].trainer
        self.is_new = members[0].state is None
        self.results: Any = None

        n_slots = trainer.devices * trainer.width
        self.slots = (first_device * trainer.width + np.arange(len(members))) % n_slots
        self.is_busy = np.isin(np.arange(trainer.devices), self.slots // trainer.width).astype(np.int32)
        by_slot = [members[-1]] * n_slots
        for slot, member in zip(self.slots, members, strict=True):
            by_slot[slot] = member
        with engine.under(trainer.mesh):
            self.points = trainer.family.arrays_of(np.array([member.row for member in by_slot]))
        self.states: list[Any] = trainer.zeros() if self.is_new else stacked_states(by_slot)

    def begin(self, stack: BatchStack, batches: PyTree, *, evaluates: bool) -> None:
        for_all = self.is_new, stack.start, stack.stop - stack.start, evaluates
        instructions = Instructions(*(np.int32(value) * self.is_busy for value in for_all))
        with engine.under(self.trainer.mesh), self._naming_its_points():
            arguments = self.points, self.trainer.placed(self.states), instructions, batches
            self.states, self.results = self.trainer.calls[stack.kind](arguments)
        self.is_new = False

    def wait(self, *, stays: bool) -> None:
        with self._naming_its_points():
            jax.block_until_ready((self.states, self.results))
        if not stays:
            self.states = list(map(programs.to_host, self.states))

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        states = list(map(programs.to_host, self.states))
        losses, diverged = map(programs.to_host, self.results)
        for member, slot in zip(self.members, self.slots, strict=True):
            member.step = step
            member.state = [array[slot, ...] for array in states]
            if evaluated:
                own = np.asarray(inputs.as_floats(losses[slot], "losses", rounding="up"))
                member.losses[step] = np.full_like(own, np.nan) if diverged[slot] else own

    @contextlib.contextmanager
    def _naming_its_points(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            grid = self.trainer.family.grid
            named = [grid.describe(member.row) for member in self.members[:_POINTS_NAMED]]
            if len(self.members) > _POINTS_NAMED:
                named.append("others")
            error.add_note(f"It was raised for {' or '.join(named)}.")
            if engine.is_out_of_memory(error):
                error.add_note(f"A device was training {self.trainer.width:,} at once. See batch_size.")
            raise


class Cohort:
    """Candidates at the same step. Between stacks of batches their states stay on the devices, if all fit."""

    def __init__(self, members: list[Candidate]) -> None:
        self.members = members
        self.step = members[0].step
        self.trainers: dict[Trainer, list[Candidate]] = {}
        for member in members:
            self.trainers.setdefault(member.trainer, []).append(member)

        self.blocks: list[_Blocks] = []
        n_dealt = 0  # blocks are dealt in turn, so that small families use different devices
        for trainer, own in self.trainers.items():
            n_slots = trainer.devices * trainer.width
            for start in range(0, len(own), n_slots):
                self.blocks.append(_Blocks(own[start : start + n_slots], n_dealt % trainer.devices))
                n_dealt += int(self.blocks[-1].is_busy.sum())

        held = sum(blocks.trainer.width * blocks.trainer.state_bytes() for blocks in self.blocks)
        self.stays = 4 * held <= programs.device_memory(members[0].trainer.on_cpu)

    def train(self, stack: BatchStack, *, evaluates: bool) -> Iterator[int]:
        """Yield numbers of candidates as they finish."""
        with compiling(stack) as begin:
            for trainer in self.trainers:
                begin(trainer)
        meshes = {trainer.mesh for trainer in self.trainers}
        batches = {mesh: engine.share(mesh, stack.batches) for mesh in meshes}

        def start(blocks: _Blocks) -> None:
            blocks.begin(stack, batches[blocks.trainer.mesh], evaluates=evaluates)

        def finish(blocks: _Blocks) -> int:
            blocks.wait(stays=self.stays)
            return len(blocks.members)

        def run(blocks: _Blocks) -> int:
            start(blocks)
            return finish(blocks)

        threads = min(len(self.blocks), *(trainer.threads for trainer in self.trainers))
        may_deadlock = any(needs.waits_for_threads for trainer in self.trainers for needs in trainer.needs)
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(run, self.blocks)
        elif self.stays and not may_deadlock:
            for blocks in self.blocks:  # no device waits for another
                start(blocks)
            yield from map(finish, self.blocks)
        else:
            yield from map(run, self.blocks)
        self.step = stack.stop

    def hand_back(self, *, evaluated: bool) -> None:
        for blocks in self.blocks:
            blocks.hand_back(self.step, evaluated=evaluated)
