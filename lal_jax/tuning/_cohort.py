"""The compiled training of many points side by side."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine
from lal_jax.tuning import _programs
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._candidate import Candidate, Catch, by_trainer
from lal_jax.tuning._programs import Block, Job

if TYPE_CHECKING:
    from lal_jax.tuning._trainer import CompiledTrainer

_POINTS_NAMED = 8


class _Compiler:
    def __init__(self, stack: BatchStack) -> None:
        self.stack = stack
        self.pool = ThreadPoolExecutor(programs.core_count())
        self.begun: dict[CompiledTrainer, dict[tuple[Job, Hashable], Future[programs.Compiled]]] = {}

    def begin(self, trainer: CompiledTrainer, *, starts: bool) -> None:
        for name in trainer.missing(self.stack, starts=starts):
            self.begun.setdefault(trainer, {})[name] = self.pool.submit(trainer.lowered(name[0], self.stack))


@contextlib.contextmanager
def compiling(stack: BatchStack, catch: Catch) -> Iterator[_Compiler]:
    """Programs compile side by side, and are ready for these batches at the end.

    One that does not compile raises when it is run, if its error is to be caught.
    """
    compiler = _Compiler(stack)
    try:
        yield compiler
        for trainer, futures in compiler.begun.items():
            trainer.adopt(stack, {name: _result(future, catch) for name, future in futures.items()})
    finally:
        compiler.pool.shutdown(wait=False, cancel_futures=True)


def _result(future: Future[programs.Compiled], catch: Catch) -> programs.Compiled:
    if isinstance(future.exception(), catch):
        return programs.Compiled(lambda _: future.result(), 0)
    return future.result()


class _Blocks:
    """A block for each device, of candidates with one trainer. Spare slots repeat a candidate."""

    def __init__(
        self, members: list[Candidate], trainer: CompiledTrainer, first_device: int, catch: Catch
    ) -> None:
        self.members, self.trainer, self.catch = members, trainer, catch
        self.results: Any = None

        n_slots = trainer.devices * trainer.width
        self.slots = (first_device * trainer.width + np.arange(len(members))) % n_slots
        self.is_busy = np.isin(np.arange(trainer.devices), self.slots // trainer.width).astype(np.int32)
        by_slot = [members[-1]] * n_slots
        for slot, member in zip(self.slots, members, strict=True):
            by_slot[slot] = member
        with engine.under(trainer.mesh):
            self.points = trainer.family.arrays_of(np.array([member.row for member in by_slot]))
        self.states: Any = (
            None if members[0].state is None else trainer.pack([x.state or [] for x in by_slot])
        )

    @property
    def has_failed(self) -> bool:
        return self.members[0].error is not None

    def begin(self, stack: BatchStack, batches: PyTree, *, evaluates: bool) -> None:
        trainer, block = self.trainer, Block(self.points, self.is_busy)
        with engine.under(trainer.mesh), self._naming_its_points():
            if self.states is None:
                self.states = trainer.calls[_programs.start, None](block)
            self.states = trainer.placed(self.states)
            steps, train = (
                trainer.with_steps(block, stack, batches),
                trainer.calls[trainer.stepping, stack.kind],
            )
            count = stack.stop - stack.start
            for offset in range(count if trainer.stepping is _programs.take_a_step else min(count, 1)):
                self.states = train(steps._replace(states=self.states, first=steps.first + offset))
            if evaluates:
                self.results = trainer.calls[_programs.evaluate, None](block._replace(states=self.states))

    def wait(self, *, stays: bool) -> None:
        with self._naming_its_points():
            jax.block_until_ready((self.states, self.results))
        if not stays and not self.has_failed:
            self.states = list(map(programs.to_host, self.states))

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        states = list(map(programs.to_host, self.states))
        losses, diverged = map(programs.to_host, self.results if evaluated else ((), ()))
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
        except self.catch as error:
            for member in self.members:
                member.fail(error)
        except Exception as error:
            grid = self.trainer.family.grid
            named = [grid.describe(member.row) for member in self.members[:_POINTS_NAMED]]
            if len(self.members) > _POINTS_NAMED:
                named.append("others")
            error.add_note(f"It was raised for {' or '.join(named)}.")
            if engine.is_out_of_memory(error):
                error.add_note(f"A device was training {self.trainer.width:,} at once. See batch_size.")
            raise


class CompiledCohort:
    """Candidates at the same step. Between stacks of batches their states stay on the devices, if all fit."""

    def __init__(self, members: list[Candidate], catch: Catch) -> None:
        self.members, self.catch = members, catch
        self.trainers: dict[CompiledTrainer, list[Candidate]] = by_trainer(members)

        self.blocks: list[_Blocks] = []
        n_dealt = 0  # blocks are dealt in turn, so that small families use different devices
        for trainer, own in self.trainers.items():
            may_fail_alone = bool(catch) and any(needs.uses("callback") for needs in trainer.needs)
            size = 1 if may_fail_alone else trainer.devices * trainer.width
            for start in range(0, len(own), size):
                self.blocks.append(
                    _Blocks(own[start : start + size], trainer, n_dealt % trainer.devices, catch)
                )
                n_dealt += int(self.blocks[-1].is_busy.sum())

        held = sum(blocks.trainer.width * blocks.trainer.state_bytes() for blocks in self.blocks)
        self.stays = 4 * held <= programs.device_memory(self.blocks[0].trainer.on_cpu)

    def train(self, stack: BatchStack, *, evaluates: bool) -> Iterator[int]:
        with compiling(stack, self.catch) as compiler:
            for trainer, own in self.trainers.items():
                compiler.begin(trainer, starts=own[0].state is None)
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
        self.blocks = [blocks for blocks in self.blocks if not blocks.has_failed]

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        for blocks in self.blocks:
            blocks.hand_back(step, evaluated=evaluated)
