"""A plain study's checkpoint. With no program to compare, it goes by its inputs and by recomputing."""

from __future__ import annotations

import functools
import inspect
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lal_jax._core import inputs, programs
from lal_jax.parallel._archive import Archive, Place
from lal_jax.parallel._checkpoint import are_close
from lal_jax.parallel._columns import Points
from lal_jax.parallel._family import families_of
from lal_jax.parallel._identity import digest
from lal_jax.parallel._mixed import as_typed
from lal_jax.parallel._parts import parts_of
from lal_jax.parallel._stores import Store
from lal_jax.studies._plain import Task, perform
from lal_jax.studies._tally import Batch


class Ledger:
    """The stored batches of one scenario, which has this number in its archive."""

    def __init__(self, archive: Archive, number: int, places: list[Place], task: Task) -> None:
        self.archive, self.number, self.task = archive, number, task
        self.finished: dict[int, int] = {}
        errors = {}
        for place in (x for x in places if x[0] == number and x[1] < x[2] <= task.stop):
            if (batch := self._read(*place[1:])) is not None:
                self.finished[batch.start], errors[batch.start] = batch.stop, batch.errors
        raised = [(start, min(runs)) for start, runs in errors.items() if runs]
        if any(not self._again(run).errors for _, run in raised[:8]):  # the trial has been mended
            self.finished = {start: stop for start, stop in self.finished.items() if not errors[start]}

    def save(self, batch: Batch) -> None:
        index = json.dumps([list(batch.values), list(batch.errors.items())], default=as_typed).encode()
        self.archive.write(
            (self.number, batch.start, batch.stop), [np.frombuffer(index, np.uint8), *batch.values.values()]
        )

    def load(self, start: int, stop: int) -> Batch:
        if (batch := self._read(start, stop)) is None:
            name = self.archive.name((self.number, start, stop))
            raise OSError(f"{name} changed while it was in use. Run again to recompute it.")
        return batch

    def _read(self, start: int, stop: int) -> Batch | None:
        if (arrays := self.archive.read((self.number, start, stop))) is None:
            return None
        paths, errors = json.loads(arrays[0].tobytes())
        values = {_as_tuples(path): x for path, x in zip(paths, arrays[1:], strict=True)}
        return Batch(self.task.scenario, start, stop, values, dict(errors))

    def _again(self, run: int) -> Batch:
        return perform(self.task._replace(start=run, stop=run + 1))[0]

    def check_by_recomputing(self) -> None:
        spans = list(self.finished.items())
        for span, offset in zip(spans[:1] + spans[-1:], (0, -1), strict=False):
            pair = self.load(*span), self._again(range(*span)[offset])
            old, new = (
                {path: x[offset] for path, x in own.values.items() if not np.isnan(x[offset]).all()}
                for own in pair
            )
            if old.keys() != new.keys() or not all(are_close(old[path], new[path]) for path in old):
                raise self.archive.refusal("the trial now gives other results")


def _as_tuples(names: Any) -> Any:
    return tuple(map(_as_tuples, names)) if isinstance(names, list) else names


def open_ledgers(store: Store, points: Points, tasks: list[Task]) -> dict[int, Ledger]:
    shared = tuple(map(contents, tasks[0].shared))
    named: dict[str, object] = {"the kind of run": "plain study", "key": tasks[0].words, "shared": shared}
    ledgers = {}
    for part in parts_of(families_of(points), store, contents):
        archive = part.open(store, named, None)
        places = archive.places()
        for number, row in enumerate(part.rows.tolist()):
            ledgers[row] = Ledger(archive, number, places, tasks[row])
            ledgers[row].check_by_recomputing()
    if any(ledger.finished for ledger in ledgers.values()):
        archive.warn_of_doubt("recomputing each scenario's first and last runs")
    return ledgers


def contents(value: Any, depth: int = 3) -> str:
    """A digest of any object that is the same in another process. It looks so many objects deep."""
    if inputs.is_frame(value):
        return contents({name: value[name] for name in value.columns}, depth)
    if hasattr(value, "tocoo"):  # a sparse matrix
        return contents((value.shape, value.tocoo().data, *value.tocoo().coords), depth)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = programs.to_host(value)
        return contents(array.tolist(), depth) if array.dtype == object else digest(array)
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return digest(sorted(contents(item, depth) for item in items))
    if isinstance(value, list | tuple):
        return digest([contents(item, depth) for item in value])
    if inspect.isfunction(value):  # lambdas have one name, and differ by their code and what they close over
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [code.co_code, code.co_names, code.co_consts] if value.__name__ == "<lambda>" else []
        return digest([value.__qualname__, depth and contents([parts, cells, value.__defaults__], depth - 1)])
    if not re.search(r"0x[0-9a-fA-F]{6}", text := repr(value)):
        return digest(text)
    public = {name: x for name, x in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    if isinstance(value, functools.partial) or inspect.ismethod(value):
        public = {
            name: getattr(value, name, None) for name in ("func", "args", "keywords", "__func__", "__self__")
        }
    return digest([type(value).__name__, depth and contents(public, depth - 1)])
