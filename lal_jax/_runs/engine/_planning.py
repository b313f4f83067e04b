"""The one set-up of compiled work: trace the function, check it, divide it into jobs and open its folder."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import grids, storage
from lal_jax._runs.engine import _kernels
from lal_jax._runs.engine._compiled import Call, CompiledWork, InlinedWork, Items
from lal_jax._runs.engine._devices import choose_mesh, share, spans_processes
from lal_jax._runs.engine._functions import UserFunction
from lal_jax._runs.engine._plan import Job, Options, Plan, plan_of
from lal_jax._runs.engine._tracing import Placer

Outputs = dict[grids.Family, PyTree]  # the types of the function's result, for each family


class Goal(NamedTuple):
    """What is wanted of the function's results.

    Attributes:
        name: The kind of run, as a checkpoint knows it.
        check: Refuses results that cannot be used or held, before any work is done.
        summary: What each output is reduced to. Without one, every value is kept.
        keep: Whether every value is kept beside the summary.
        expected_runs: How many runs will be read, if the reader may stop early.
    """

    name: str
    check: Callable[[Outputs], None] | None = None
    summary: type[_kernels.Summary] | None = None
    keep: bool = False
    expected_runs: Callable[[PyTree], int] | None = None


def plan(
    fn: Callable[..., PyTree],
    points: grids.Points,
    shared: tuple[PyTree, ...],
    options: Options,
    goal: Goal,
    *,
    key: Key | None = None,
    n_runs: int | None = None,
) -> Plan:
    """A call of `fn` at each point, or with a key `n_runs` of them."""
    shared = inputs.as_shared(shared)
    mesh = choose_mesh(options.mesh, (key, points.arrays, shared))
    function = UserFunction(fn, points, shared, key, mesh)
    is_transformed = function.is_transformed()
    if is_transformed:
        _check_options_under_jit(options)
    if goal.check is not None:
        goal.check({family: function.traced(family).program.outputs for family in function.families})
    function.warn(is_transformed=is_transformed)

    maker = _JobMaker(function, goal, n_runs, options.batch_size, is_transformed=is_transformed)
    if options.store is None:
        return Plan([maker.job(rows) for family in function.families for rows in maker.split(family.rows)])

    jobs, entries = [], []
    for section in _open(options.store, function, goal):
        for number, offset, rows in _stored_jobs(section, maker):
            jobs.append(maker.job(rows))
            entries.append(storage.Entry(jobs[-1].work, section.archive, number, section.caveat, offset))
    return plan_of(jobs, entries)


def _check_options_under_jit(options: Options) -> None:
    if options.progress:
        raise ValueError("progress=True cannot show anything under jit, vmap or grad. Leave it out there.")
    if options.store is not None:
        raise ValueError("checkpoint= cannot store anything under jit, vmap or grad. Leave it out there.")


def _open(store: storage.Store, function: UserFunction, goal: Goal) -> list[storage.Opened]:
    named: dict[str, PyTree] = {"the kind of run": goal.name}
    if goal.summary is not None:
        named["keep"] = goal.keep
    named |= {"key": function.key, "shared": function.shared}
    is_shared = any(spans_processes(function.trace(family)[0]) for family in function.families)
    return storage.open_compiled(store, function.families, named, function.traced_alone, shared=is_shared)


def _stored_jobs(section: storage.Opened, maker: _JobMaker) -> Iterator[tuple[int, int | None, np.ndarray]]:
    """Each job's number in the folder, its offset there, and its rows."""
    if maker.n_runs is not None:
        for number, rows in enumerate(maker.split(np.concatenate(section.groups))):
            yield number, None, rows
        return
    for number, group in enumerate(section.groups):
        offset = 0
        for rows in maker.split(group):
            yield number, offset, rows
            offset += len(rows)


class _JobMaker:
    """Arrays are placed once, for all jobs."""

    def __init__(
        self,
        function: UserFunction,
        goal: Goal,
        n_runs: int | None,
        batch_size: int | None,
        *,
        is_transformed: bool,
    ) -> None:
        self.function = function
        self.goal = goal
        self.n_runs = n_runs
        self.batch_size = batch_size
        self.kind_of_work = InlinedWork if is_transformed else CompiledWork
        self.begun: set[Hashable] = set()

        self.owners = np.zeros(function.families[0].grid.length, int)
        for number, family in enumerate(function.families):
            self.owners[family.rows] = number
        place = Placer()
        self.placed = {family: place(*function.trace(family)) for family in function.families}
        self.placed_inputs = functools.cache(lambda mesh: share(mesh, (function.key, function.shared)))

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Into the rows of each job: a scenario's, or neighbouring points of one family."""
        if self.n_runs is not None:
            return list(rows[:, None])
        starts = np.flatnonzero(np.diff(self.owners[rows])) + 1
        return np.split(rows, starts)

    def job(self, rows: np.ndarray) -> Job:
        family = self.function.families[self.owners[rows[0]]]
        traced = self.placed[family]
        mesh = self.function.trace(family)[0]
        key, shared = self.placed_inputs(mesh)

        if self.n_runs is None:
            call = Call(_kernels.results_of_points, traced, (shared,), mesh, {})
            items = Items(len(rows), points=(family.arrays_of(rows),))
        else:
            if self.function.has_grid:
                shared = share(mesh, family.arrays_at(rows[0])), *shared
            call = Call(_kernels.values_of_runs, traced, (key, shared), mesh, {})
            expect = self.goal.expected_runs
            items = Items(self.n_runs, expected=expect(traced.program.outputs) if expect else None)
        if self.goal.summary is not None:
            settings: dict[str, Hashable] = {"summary": self.goal.summary, "keep": self.goal.keep}
            call = call._replace(kernel=_kernels.summary_of_runs, settings=settings)
        return Job(rows, self.kind_of_work(call, items, self.batch_size, self.begun))
