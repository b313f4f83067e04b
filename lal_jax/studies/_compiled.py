"""Trials in JAX, with a program for each family of scenarios."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, Key, PyTree
from lal_jax.parallel._columns import Points
from lal_jax.parallel._devices import AnyMesh, choose_mesh, share, trace_alone
from lal_jax.parallel._family import Family
from lal_jax.parallel._jobs import Job
from lal_jax.parallel._parts import open_parts, parts_of
from lal_jax.parallel._progress import Progress
from lal_jax.parallel._running import run
from lal_jax.parallel._stores import Store
from lal_jax.parallel._tracing import Placer, trace_families, warn_of_idle_axes
from lal_jax.parallel._trials import trace_trial, values_of_piece, warn_unless_drawn_from_key
from lal_jax.studies._tally import Batch, Path, named_values

_PLAIN = (
    "lal.study compiles the trial, and hands it a JAX key. For one that uses NumPy, SciPy or other plain "
    "Python, pass compiled=False: it then gets a numpy.random.Generator."
)


class _Trial:
    """The user's trial for one family. It gives arrays by their names as text, and notes the names' order."""

    def __init__(
        self,
        trial: Callable[..., object],
        family: Family,
        mesh: AnyMesh,
        key: Key,
        shared: tuple[PyTree, ...],
    ) -> None:
        self.trial, self.family, self.arguments = trial, family, (family.example(), *shared)
        self.paths: list[Path] = []
        self.mesh, self.traced = trace_trial(mesh, self, key, self.arguments)

    def __call__(self, key: Key, arrays: PyTree, *shared: PyTree) -> dict[str, jax.Array]:
        try:
            result = self.trial(key, self.family.points.point(arrays), *shared)
        except Exception as error:
            error.add_note(_PLAIN)
            raise
        values = dict(named_values(result))
        self.paths = list(values)
        return {repr(path): jnp.asarray(x) for path, x in values.items()}


def compiled_batches(
    key: Key,
    trial: Callable[..., object],
    points: Points,
    n_runs: int,
    shared: tuple[PyTree, ...],
    keep: bool,
    batch_size: int | None,
    mesh: Mesh | None,
    store: Store | None,
    bar: Progress,
) -> Generator[Batch, None, None]:
    """Each scenario's, in order."""
    shared = inputs.as_shared(shared)
    chosen = choose_mesh(mesh, (key, points.arrays, shared))
    trials = trace_families(points, lambda family: _Trial(trial, family, chosen, key, shared))
    first = next(iter(trials.values()))
    warn_unless_drawn_from_key(first.traced, lambda: trace_trial(first.mesh, first, key, first.arguments)[1])
    warn_of_idle_axes({family: own.traced.program.unused()[1] for family, own in trials.items()})
    if keep:
        size = n_runs * sum(
            len(family.rows) * programs.size_in_bytes(x.traced.program.outputs)
            for family, x in trials.items()
        )
        programs.check_fits(size, f"Keeping {n_runs:,} runs of each scenario", "Pass keep=False.")
    place, placed = Placer(), functools.cache(lambda used: share(used, shared))
    for own in trials.values():
        own.traced = place(own.mesh, own.traced)

    def job_of(family: Family, row: int) -> Job:
        own, point = trials[family], family.arrays_at(row)
        return Job(
            values_of_piece, own.traced, (key, (point, *placed(own.mesh))), n_runs, own.mesh, batch_size
        )

    def traced_alone(family: Family) -> list[programs.Traced]:
        return [trace_alone(trials[family], key, *trials[family].arguments) or trials[family].traced]

    parts = parts_of(trials, store)
    scenarios = [
        [(family, row) for family, rows in part.groups.items() for row in rows.tolist()] for part in parts
    ]
    jobs = [[job_of(*scenario) for scenario in own] for own in scenarios]
    named = {"the kind of run": "study", "key": key, "shared": shared}
    checkpoints = open_parts(store, parts, jobs, named, traced_alone)
    every = list(itertools.chain(*scenarios))
    with contextlib.closing(run(list(itertools.chain(*jobs)), bar, checkpoints)) as pieces:
        for number, group in itertools.groupby(pieces, key=lambda numbered: numbered[0]):
            family, row = every[number]
            yield from _as_batches(row, trials[family].paths, (piece.rows for _, piece in group), n_runs)


def _as_batches(
    scenario: int, paths: list[Path], pieces: Iterable[dict[str, AnyArray]], n_runs: int
) -> Iterator[Batch]:
    """Short pieces are joined, since summing each alone would take longer than its runs."""
    start, stop, waiting = 0, 0, []
    for piece in pieces:
        waiting.append([programs.to_host(piece[repr(path)]) for path in paths])
        stop += len(waiting[-1][0])
        if stop == n_runs or stop - start >= 1 << 15:
            columns = map(np.concatenate, zip(*waiting, strict=True))
            yield Batch(scenario, start, stop, dict(zip(paths, columns, strict=True)), {})
            start, waiting = stop, []
