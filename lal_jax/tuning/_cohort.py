"""The compiled training of many points side by side."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from lal_jax._core import inputs, programs
from lal_jax._runs import engine
from lal_jax.tuning import _shelf
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._blocks import Blocks
from lal_jax.tuning._candidate import Candidate, Catch, by_trainer
from lal_jax.tuning._programs import Job
from lal_jax.tuning._seating import Seating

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


class CompiledCohort:
    """Candidates at the same step. Their states stay on the devices, if all fit."""

    def __init__(self, members: list[Candidate], catch: Catch, previous: CompiledCohort | None) -> None:
        self.members, self.catch = members, catch
        self.trainers: dict[CompiledTrainer, list[Candidate]] = by_trainer(members)
        self.blocks: list[Blocks] = []

        seating = self._seating()
        if previous is not None:
            self._take_over(previous, seating)
        seated = {blocks.trainer for blocks in self.blocks}
        for trainer, own in self.trainers.items():
            if trainer not in seated:
                self.blocks += _dealt(own, trainer, seating, own[0].step)

    def _seating(self) -> Seating:
        counts = (programs.divide_up(len(own), trainer.width) for trainer, own in self.trainers.items())
        return Seating(sum(counts))

    def _take_over(self, previous: CompiledCohort, seating: Seating) -> None:
        """A family's blocks stay as they are, unless dealing its points again would save time."""
        staying = set(self.members)
        is_unchanged = staying == set(previous.members)
        by_family: dict[CompiledTrainer, list[Blocks]] = {}
        for blocks in previous.blocks:
            blocks.let_go([x for x in blocks.members if x not in staying])
            if blocks.slots:
                by_family.setdefault(blocks.trainer, []).append(blocks)
        previous.blocks = []
        for trainer, found in by_family.items():
            if is_unchanged or _may_stay(found, self.trainers[trainer], seating):
                self.blocks += found
                continue
            for blocks in found:
                blocks.let_go(blocks.members)

    def train(
        self, stack: BatchStack, *, evaluates: bool, may_halve: bool, meanwhile: Callable[[], None]
    ) -> Iterator[int]:
        waiting, uncounted = self.blocks, {x for blocks in self.blocks for x in blocks.slots}

        def counted(blocks: Blocks) -> int:
            """A block that has finished may be halved with the others of its family."""
            new = uncounted.intersection(blocks.slots)
            uncounted.difference_update(new)
            return len(new)

        while waiting:
            errors: dict[Blocks, Exception] = {}
            for blocks in self._run(waiting, stack, evaluates, meanwhile, errors):
                if blocks not in errors:
                    yield counted(blocks)
            waiting = []
            narrowed = {x.trainer for x, error in errors.items() if _halving_helps(x, error, may_halve)}
            for trainer in [x for x in self.trainers if x in narrowed]:
                waiting += self._halved(trainer, stack, errors)
            for blocks, error in errors.items():
                self._fail(blocks, error, may_halve)
                yield counted(blocks)
        self.blocks = [blocks for blocks in self.blocks if not blocks.has_failed]

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        for blocks in self.blocks:
            blocks.hand_back(step, evaluated=evaluated)

    def _run(
        self,
        waiting: list[Blocks],
        stack: BatchStack,
        evaluates: bool,
        meanwhile: Callable[[], None],
        errors: dict[Blocks, Exception],
    ) -> Iterator[Blocks]:
        """Yield each as it finishes, or as it joins `errors`."""
        with compiling(stack, self.catch) as compiler:
            for trainer, own in self.trainers.items():
                compiler.begin(trainer, starts=any(x.state is None and x.error is None for x in own))
        homes = {trainer.home for trainer in self.trainers}
        batches = {home: engine.share(home, stack.batches) for home in homes}
        stays = self._fits_the_devices()

        def attempt(blocks: Blocks, work: Callable[[], None]) -> None:
            try:
                if blocks not in errors:
                    work()
            except Exception as error:
                if not isinstance(error, self.catch) and not engine.is_out_of_memory(error):
                    error.add_note(_naming(blocks))
                    raise
                errors[blocks] = error

        def start(blocks: Blocks) -> None:
            attempt(blocks, lambda: blocks.begin(stack, batches[blocks.trainer.home], evaluates=evaluates))

        def finish(blocks: Blocks) -> Blocks:
            attempt(blocks, lambda: blocks.wait(stays=stays))
            return blocks

        def run(blocks: Blocks) -> Blocks:
            start(blocks)
            return finish(blocks)

        threads = min(len(waiting), *(trainer.threads for trainer in self.trainers))
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                finished = pool.map(run, waiting)
                meanwhile()
                yield from finished
        elif any(trainer.may_deadlock for trainer in self.trainers):
            yield from map(run, waiting)
        else:
            groups = [waiting] if stays else [[blocks] for blocks in waiting]
            for group in groups:
                for blocks in group:  # no device waits for another
                    start(blocks)
                meanwhile()
                yield from map(finish, group)

    def _fits_the_devices(self) -> bool:
        """There must be room for the best states and the programs' own arrays too."""
        held = sum(blocks.trainer.block_bytes() for blocks in self.blocks)
        return 4 * held <= programs.device_memory(self.blocks[0].trainer.on_cpu)

    def _halved(
        self, trainer: CompiledTrainer, stack: BatchStack, errors: dict[Blocks, Exception]
    ) -> list[Blocks]:
        """Narrower blocks in place of a family's, whose errors they settle. None if a state was lost."""
        wide = [blocks for blocks in self.blocks if blocks.trainer is trainer and not blocks.has_failed]
        if not all(blocks.fall_back(stack.start) for blocks in wide):
            return []
        inputs.warn(
            f"A block of {trainer.width:,} points ran out of memory, so it is halved, which changes the "
            f"rounding. For a search that can be repeated exactly, pass batch_size={trainer.width // 2}."
        )
        by_step: dict[int, list[Candidate]] = {}
        for blocks in wide:
            by_step.setdefault(blocks.step, []).extend(blocks.members)
            blocks.let_go(blocks.members)
            blocks.shelf.arrays, blocks.shelf.best, blocks.results = [], None, None
            errors.pop(blocks, None)
        trainer.halve()
        seating = self._seating()
        narrow = [x for step, own in by_step.items() for x in _dealt(own, trainer, seating, step)]
        self.blocks = [blocks for blocks in self.blocks if blocks.slots] + narrow
        return narrow

    def _fail(self, blocks: Blocks, error: Exception, may_halve: bool) -> None:
        if not isinstance(error, self.catch):
            error.add_note(_naming(blocks))
            error.add_note(_advice_on_memory(blocks, may_halve))
            raise error
        for member in blocks.members:
            member.fail(error)


def _may_stay(found: list[Blocks], members: list[Candidate], seating: Seating) -> bool:
    """Whether they hold all the members, in as few calls and blocks as can be, and on the right devices."""
    trainer = found[0].trainer
    busy = [trainer.device_list[i] for blocks in found for i in blocks.busy_devices()]
    per_call = 1 if trainer.fails_alone else trainer.devices * trainer.width
    return (
        sum(len(blocks.slots) for blocks in found) == len(members)
        and len(found) == programs.divide_up(len(members), per_call)
        and len(busy) == programs.divide_up(len(members), trainer.width)
        and seating.admits(busy, trainer.devices)
    )


def _dealt(members: list[Candidate], trainer: CompiledTrainer, seating: Seating, step: int) -> list[Blocks]:
    """Only the states that change their process are sent."""
    homes = [getattr(member.state, "process", None) for member in members]
    calls: dict[int, dict[int, list[Candidate]]] = {}
    movers = []
    for number, seats in enumerate(seating.seated(homes, trainer.device_list, trainer.width)):
        call = calls.setdefault(number if trainer.fails_alone else seats.turn, {})
        call[seats.device] = [members[i] for i in seats.points]
        process = getattr(trainer.device_list[seats.device], "process_index", None)
        movers += [members[i] for i in seats.points if homes[i] not in (None, process)]
    moved = _shelf.fetched([x.state for x in movers], trainer.kinds, trainer.mesh)
    for mover, state in zip(movers, moved, strict=True):
        mover.state = state
    return [Blocks(by_device, trainer, step) for by_device in calls.values()]


def _halving_helps(blocks: Blocks, error: Exception, may_halve: bool) -> bool:
    """Processes could not agree on it, since those with memory left would wait for the one without."""
    trainer = blocks.trainer
    is_free = may_halve and not trainer.is_chosen and not engine.spans_processes(trainer.home)
    return engine.is_out_of_memory(error) and trainer.width > 1 and is_free


def _naming(blocks: Blocks) -> str:
    grid = blocks.trainer.family.grid
    named = [grid.describe(member.row) for member in blocks.members[:_POINTS_NAMED]]
    if len(blocks.slots) > _POINTS_NAMED:
        named.append("others")
    return f"It was raised for {' or '.join(named)}."


def _advice_on_memory(blocks: Blocks, may_halve: bool) -> str:
    if blocks.width == 1:
        return (
            "A single point does not fit in memory, so no batch_size can help. Shrink the model or the data."
        )
    advice = f"A device was training {blocks.width:,} points at once. Pass batch_size={blocks.width // 2}"
    if may_halve or blocks.trainer.is_chosen:
        return f"{advice}."
    return (
        f'{advice}, and start afresh: once points have been scored, only correction="split" allows a change.'
    )
