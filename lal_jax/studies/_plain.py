"""Trials in plain Python, run here or on an executor."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax.parallel._archive import Archive, Place
from lal_jax.parallel._checkpoint import are_close
from lal_jax.parallel._columns import Points
from lal_jax.parallel._families import families_of
from lal_jax.parallel._mixed import as_typed
from lal_jax.parallel._parts import parts_of
from lal_jax.parallel._progress import Progress
from lal_jax.parallel._stores import Store
from lal_jax.studies._tally import Batch, Path, check_shapes, named_values


def generator_for(words: list[int], run: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words, spawn_key=(run,))))


class Task(NamedTuple):
    """All that a worker needs. `words` are the key's."""

    trial: Callable[..., object]
    point: Any
    shared: tuple[Any, ...]
    words: list[int]
    scenario: int
    start: int
    stop: int


def perform(task: Task) -> tuple[Batch, bool]:
    """With whether the last run drew from its generator."""
    found: dict[Path, dict[int, Any]] = {}
    errors = {}
    for run in range(task.start, task.stop):
        generator = generator_for(task.words, run)
        try:
            result = task.trial(generator, _copy_of(task.point), *task.shared)
        except Exception as error:
            errors[run] = f"{type(error).__name__}: {error}"
            continue
        for path, value in named_values(result):
            found.setdefault(path, {})[run - task.start] = (
                value.copy() if isinstance(value, np.ndarray | list) else value
            )
    values = {path: _column(path, by_run, task.stop - task.start) for path, by_run in found.items()}
    bits: Any = generator.bit_generator
    drew = (
        bits.state != generator_for(task.words, run).bit_generator.state or bits.seed_seq.n_children_spawned
    )
    return Batch(task.scenario, task.start, task.stop, values, errors), bool(drew or run in errors)


def _copy_of(point: Any) -> Any:
    """A trial may pop from it."""
    return dict(point) if type(point) is dict else point


def _column(path: Path, by_run: dict[int, Any], length: int) -> np.ndarray:
    """NaN for the runs that gave no value."""
    given = {run: value for run, value in by_run.items() if value is not None}
    try:
        values = np.array(list(given.values()))
    except ValueError:
        check_shapes(path, set(map(np.shape, given.values())))
        raise
    if values.dtype.kind not in "biuf":
        raise TypeError(f"trial must return real numbers or booleans, but gave {values.dtype} for {path}.")
    if len(given) == length:
        return values
    column = np.full((length, *values.shape[1:]), np.nan)
    column[list(given)] = values
    return column


class _Ledger:
    """The stored batches of one scenario, which has this number in its archive."""

    def __init__(self, archive: Archive, number: int, places: list[Place], n_runs: int) -> None:
        self.archive, self.number = archive, number
        whole = (
            x for x in places if x[0] == number and x[1] < x[2] <= n_runs and archive.read(x) is not None
        )
        self.finished = {start: stop for _, start, stop in whole}

    def save(self, batch: Batch) -> None:
        if batch.values:  # runs that all raised are probably a bug, which will be mended
            index = json.dumps([list(batch.values), list(batch.errors.items())], default=as_typed).encode()
            self.archive.write(
                (self.number, batch.start, batch.stop),
                [np.frombuffer(index, np.uint8), *batch.values.values()],
            )

    def load(self, task: Task) -> Batch:
        place = self.number, task.start, task.stop
        if (arrays := self.archive.read(place)) is None:
            raise OSError(
                f"{self.archive.name(place)} changed while it was in use. Run again to recompute it."
            )
        paths, errors = json.loads(arrays[0].tobytes())
        values = {_as_tuples(path): x for path, x in zip(paths, arrays[1:], strict=True)}
        return Batch(task.scenario, task.start, task.stop, values, dict(errors))

    def check_by_recomputing(self, task: Task) -> None:
        spans = list(self.finished.items())
        for (start, stop), offset in zip(spans[:1] + spans[-1:], (0, -1), strict=False):
            run = range(start, stop)[offset]
            stored, again = (
                self.load(task._replace(start=start, stop=stop)),
                perform(task._replace(start=run, stop=run + 1))[0],
            )
            old, new = (
                {path: x[offset] for path, x in own.values.items() if not np.isnan(x[offset]).all()}
                for own in (stored, again)
            )
            if old.keys() != new.keys() or not all(are_close(old[path], new[path]) for path in old):
                raise self.archive.refusal("the trial now gives other results")


def _as_tuples(names: Any) -> Any:
    return tuple(map(_as_tuples, names)) if isinstance(names, list) else names


def _ledgers(store: Store, points: Points, tasks: list[Task], n_runs: int) -> dict[int, _Ledger]:
    def comparable(leaf: Any) -> object:
        """Other objects may print differently in each process."""
        is_numbers = hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind in "biufc"
        return leaf if is_numbers or isinstance(leaf, str | int | float) else type(leaf).__name__

    named = {
        "the kind of run": "plain study",
        "key": tasks[0].words,
        "shared": jax.tree.map(comparable, tasks[0].shared),
    }
    ledgers = {}
    for part in parts_of(families_of(points), store):
        archive = part.open(store, named, None)
        places = archive.places()
        for number, row in enumerate(part.rows.tolist()):
            ledgers[row] = _Ledger(archive, number, places, n_runs)
            ledgers[row].check_by_recomputing(tasks[row])
    if any(ledger.finished for ledger in ledgers.values()):
        archive.warn_of_doubt("recomputing each scenario's first and last runs")
    return ledgers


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
    size = size or -(-n_runs // max(256 // len(tasks), 16))
    ledgers = {} if store is None else _ledgers(store, points, tasks, n_runs)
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
            yield ledgers[piece.scenario].load(piece) if stored else ready.pop((piece.scenario, piece.start))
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
