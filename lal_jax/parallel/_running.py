"""Run jobs piece by piece: on all cores, with a progress bar, a checkpoint, and less memory if need be."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Generator, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from lal_jax._core import inputs, programs
from lal_jax.parallel._checkpoint import Checkpoint
from lal_jax.parallel._jobs import Job, Layout, Piece, is_debugging
from lal_jax.parallel._progress import Progress

_AHEAD = 32  # jobs


class _Task(NamedTuple):
    job: int
    stop: int
    layout: Layout
    result: Callable[[], Piece]


def is_part_of_a_program(arguments: object, progress: bool, store: object) -> bool:
    """Whether the call is under `jit`, `vmap` or `grad`."""
    transformed = programs.is_transformed(arguments)
    if transformed and (progress or store is not None):
        option = "progress=True cannot show" if progress else "checkpoint= cannot store"
        raise ValueError(f"{option} anything under jit, vmap or grad. Leave it out there.")
    return transformed


def run(
    jobs: list[Job], progress: Progress, checkpoints: list[Checkpoint]
) -> Generator[tuple[int, Piece], None, None]:
    """Yield each job's number with its pieces, in order. There is a checkpoint for each job, or none."""
    with contextlib.closing(_Runner(jobs, checkpoints)) as runner:
        for number, count, piece in runner.pieces():
            progress.advance(count)
            yield number, piece


class _Runner:
    def __init__(self, jobs: list[Job], checkpoints: list[Checkpoint]) -> None:
        self.jobs, self.checkpoints, self.reached = jobs, checkpoints, [0] * len(jobs)
        self.compiler, self.seen = ThreadPoolExecutor(programs.core_count()), set[Hashable]()
        self.looked_ahead = 0
        self.most_threads = programs.core_count()
        self.pools: dict[int, ThreadPoolExecutor] = {}

    def close(self) -> None:
        self.compiler.shutdown(wait=False, cancel_futures=True)
        self._stop_work()

    def _stop_work(self) -> None:
        """Pieces that have begun are finished, and so stored, even after Ctrl-C."""
        for pool in self.pools.values():
            pool.shutdown(wait=False, cancel_futures=True)
        while self.pools:
            self.pools.popitem()[1].shutdown()

    def pieces(self) -> Iterator[tuple[int, int, Piece]]:
        while self.reached != [job.length for job in self.jobs]:
            tasks = self._tasks()
            waiting = collections.deque(itertools.islice(tasks, 8 * self.most_threads))
            while waiting:
                task = waiting.popleft()
                try:
                    piece = task.result()
                except (jax.errors.JaxRuntimeError, MemoryError) as error:
                    self._use_less_memory(task, error)
                    break
                count, self.reached[task.job] = task.stop - self.reached[task.job], task.stop
                yield task.job, count, piece.first(count)
                waiting.extend(itertools.islice(tasks, 1))

    def _tasks(self) -> Iterator[_Task]:
        """Work for threads starts as it is yielded. Other work waits until its result is asked for."""
        for number, job in enumerate(self.jobs):
            stored, prepared = self._finished(number), None
            start = self.reached[number]
            while start < job.length:
                if start in stored:
                    layout, stop = job.in_pieces(), stored[start]
                    result: Callable[[], Piece] = functools.partial(
                        self.checkpoints[number].load, start, stop
                    )
                else:
                    self._compile_ahead(number)
                    layout, call, threads = prepared = prepared or job.prepared()
                    stop = min(start + layout.per_piece, job.length, *(x for x in stored if x > start))
                    result = functools.partial(self._compute, call, number, start, stop)
                    is_all = len(self.jobs) == 1 and stop - start == job.length
                    if (threads := min(threads, self.most_threads)) > 1 and not is_all:
                        result = self._submit(threads, result)
                yield _Task(number, stop, layout, result)
                start = stop

    def _finished(self, number: int) -> dict[int, int]:
        return dict(self.checkpoints[number].finished) if self.checkpoints else {}

    def _compile_ahead(self, number: int) -> None:
        """The next jobs' programs compile side by side, each once."""
        first, self.looked_ahead = max(number, self.looked_ahead), min(number + _AHEAD, len(self.jobs))
        if len(self.jobs) == 1 or is_debugging():
            return
        for later in range(first, self.looked_ahead):
            job, layout = self.jobs[later], self.jobs[later].in_pieces()
            program = job.function.program.digest or later, layout
            if program not in self.seen and job.length not in self._finished(later).values():
                self.seen.add(program)
                with contextlib.suppress(RuntimeError):  # no thread can start in an exit handler
                    job.begun[layout] = self.compiler.submit(job.lowered(layout))

    def _submit(self, threads: int, work: Callable[[], Piece]) -> Any:
        try:
            future: Future[Piece] = self.pools.setdefault(threads, ThreadPoolExecutor(threads)).submit(work)
        except RuntimeError:  # no thread can start in an exit handler
            return work
        return future.result

    def _compute(self, call: Callable[[int, int], Piece], number: int, start: int, stop: int) -> Piece:
        piece = jax.block_until_ready(call(start, stop))
        if self.checkpoints:
            self.checkpoints[number].save(start, stop, piece)
        return piece

    def _use_less_memory(self, task: _Task, error: Exception) -> None:
        together = any(threads > 1 for threads in self.pools)
        self._stop_work()
        if not is_out_of_memory(error):
            raise error
        if task.layout.block > 1:
            self.jobs[task.job].halve(task.layout)
            inputs.warn(
                f"A block of {task.layout.block:,} ran out of memory, so it is halved. Pass a smaller "
                f"batch_size."
            )
        elif together:
            self.most_threads = 1
        else:
            error.add_note("A single point or run does not fit in memory, so no batch_size can help.")
            raise error


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or bool(
        re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error))
    )
