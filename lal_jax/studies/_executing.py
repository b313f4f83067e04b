"""Divide a plain study into tasks, and run them here or on an executor."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Generator, Iterator
from concurrent import futures

from lal_jax._core import inputs
from lal_jax.parallel._columns import Points
from lal_jax.parallel._progress import Progress
from lal_jax.parallel._stores import Store
from lal_jax.studies._ledgers import open_ledgers
from lal_jax.studies._plain import Task, perform
from lal_jax.studies._tally import Batch


def plain_batches(
    tasks: list[Task],
    points: Points,
    size: int | None,
    executor: futures.Executor | None,
    store: Store | None,
    bar: Progress,
) -> Generator[Batch, None, None]:
    """Each scenario's, in order. `tasks` has all the runs of each."""
    n_runs = tasks[0].stop
    # Enough tasks for many workers, but long enough that their cost is the trial's.
    size = size or max(-(-n_runs // max(256 // len(tasks), 16)), math.isqrt(n_runs))
    ledgers = {} if store is None else open_ledgers(store, points, tasks)
    pieces = [
        x for task in tasks for x in _pieces(task, size, ledgers[task.scenario].finished if ledgers else {})
    ]
    is_stored = [bool(ledgers) and x.start in ledgers[x.scenario].finished for x in pieces]
    bar.advance(sum(x.stop - x.start for x, stored in zip(pieces, is_stored, strict=True) if stored))
    wanted = [x for x, stored in zip(pieces, is_stored, strict=True) if not stored]
    ready, ever_drew = {}, not wanted
    with contextlib.closing(_performed(wanted, executor)) as performed:
        for piece, stored in zip(pieces, is_stored, strict=True):
            while not stored and (piece.scenario, piece.start) not in ready:
                batch, drew = next(performed)
                ready[batch.scenario, batch.start], ever_drew = batch, ever_drew or drew
                if ledgers:
                    ledgers[batch.scenario].save(batch)
                bar.advance(batch.stop - batch.start)
            yield (
                ledgers[piece.scenario].load(piece.start, piece.stop)
                if stored
                else ready.pop((piece.scenario, piece.start))
            )
    if not ever_drew:
        inputs.warn(
            "trial ignores its generator, so its runs cannot be replayed, and may be the same ones in every "
            "worker. Draw from it, and pass it on as SciPy's rng= or random_state=."
        )


def _pieces(task: Task, size: int, finished: dict[int, int]) -> Iterator[Task]:
    start = 0
    while start < task.stop:
        stop = finished.get(start) or min(start + size, task.stop, *(x for x in finished if x > start))
        yield task._replace(start=start, stop=stop)
        start = stop


def _performed(
    tasks: list[Task], executor: futures.Executor | None
) -> Generator[tuple[Batch, bool], None, None]:
    """As they finish."""
    if executor is None:
        yield from map(perform, tasks)
        return
    waiting = set()
    try:
        for task in tasks:
            waiting.add(executor.submit(perform, task))
        for future in futures.as_completed(waiting):
            waiting.remove(future)
            yield future.result()
    except Exception as error:
        if re.search("(?i)pickl|serializ|get attribute|local object", f"{error!r}"):
            error.add_note(
                "A process pool needs trial, and any functions in the grid, at a module's top level."
            )
        raise
    finally:
        for future in waiting:
            future.cancel()
