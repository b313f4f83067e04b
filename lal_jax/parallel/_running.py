"""Run jobs piece by piece: on all cores, with a progress bar, a checkpoint, and less memory if need be."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from lal_jax._core import inputs, programs
from lal_jax.parallel._checkpoint import Checkpoint
from lal_jax.parallel._identity import Identity
from lal_jax.parallel._jobs import Job, Layout, Piece
from lal_jax.parallel._stores import Folder


class _Task(NamedTuple):
    job: int
    stop: int
    layout: Layout
    result: Callable[[], Piece]


def run(
    jobs: list[Job], progress: bool, folder: Folder | None, identity: Identity
) -> Iterator[tuple[int, Piece]]:
    """Yield each job's number with its pieces, in order."""
    if programs.is_transformed([job.arguments for job in jobs]):
        if progress or folder is not None:
            option = "progress=True cannot show" if progress else "checkpoint= cannot store"
            raise ValueError(f"{option} anything under jit, vmap or grad. Leave it out there.")
        yield from enumerate(job.run_whole() for job in jobs)
        return
    runner = _Runner(jobs, None if folder is None else Checkpoint(folder, jobs, identity))
    with _bar(sum(job.length for job in jobs), progress) as advance, contextlib.closing(runner):
        for number, count, piece in runner.pieces():
            advance(count)
            yield number, piece


@contextlib.contextmanager
def _bar(total: int, wanted: bool) -> Iterator[Callable[[int], Any]]:
    if not wanted:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, disable=jax.process_index() != 0) as bar:
        yield bar.update


class _Runner:
    def __init__(self, jobs: list[Job], checkpoint: Checkpoint | None) -> None:
        self.jobs, self.checkpoint, self.reached = jobs, checkpoint, [0] * len(jobs)
        self.most_threads = programs.core_count()
        self.pools: dict[int, ThreadPoolExecutor] = {}

    def close(self) -> None:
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
            stored, prepared = self.checkpoint.finished(number) if self.checkpoint else {}, None
            start = self.reached[number]
            while start < job.length:
                if self.checkpoint and start in stored:
                    layout, stop = job.in_pieces(), stored[start]
                    result: Callable[[], Piece] = functools.partial(self.checkpoint.load, number, start, stop)
                else:
                    layout, call, threads = prepared = prepared or job.prepared()
                    stop = min(start + layout.per_piece, job.length, *(x for x in stored if x > start))
                    result = functools.partial(self._compute, call, number, start, stop)
                    is_all = len(self.jobs) == 1 and stop - start == job.length
                    if (threads := min(threads, self.most_threads)) > 1 and not is_all:
                        result = self._submit(threads, result)
                yield _Task(number, stop, layout, result)
                start = stop

    def _submit(self, threads: int, work: Callable[[], Piece]) -> Any:
        try:
            future: Future[Piece] = self.pools.setdefault(threads, ThreadPoolExecutor(threads)).submit(work)
        except RuntimeError:  # no thread can start in an exit handler
            return work
        return future.result

    def _compute(self, call: Callable[[int, int], Piece], number: int, start: int, stop: int) -> Piece:
        piece = jax.block_until_ready(call(start, stop))
        if self.checkpoint:
            self.checkpoint.save(number, start, stop, piece)
        return piece

    def _use_less_memory(self, task: _Task, error: Exception) -> None:
        together = any(threads > 1 for threads in self.pools)
        self.close()
        if not _is_out_of_memory(error):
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


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or bool(
        re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error))
    )
