"""A trial over a grid of scenarios."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import engine, grids, storage
from lal_jax._runs.storage import Folder
from lal_jax.studies._assembly import outputs_of, rows_of, values_of
from lal_jax.studies._compiled import compiled_pieces
from lal_jax.studies._findings import Study
from lal_jax.studies._plain_work import PlainStudy
from lal_jax.studies._reports import report_failures, report_notes
from lal_jax.studies._tally import Tally


def study(
    key: Key,
    trial: Callable[..., PyTree],
    grid: PyTree,
    n_runs: int,
    *shared: Any,
    compiled: bool = True,
    executor: Executor | None = None,
    keep: bool = True,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> Study:
    """Run `trial(key, point, *shared)` `n_runs` times in each scenario of a grid.

    Run i has the same key in every scenario, which sharpens comparisons. A run that fails is counted and
    left out, and never drawn again. The study itself cannot be jitted.

    Each mean has the standard error $s / sqrt(n)$, for n runs with standard deviation s.

    Args:
        key: Run i gets `jax.random.fold_in(key, i)`, or a generator seeded by the key and i.
        trial: Returns `{method: {quantity: number}}` or `{quantity: number}`. A run that gives NaN or
            nothing for any of a method's quantities has failed for that method.
        grid: The scenarios, as `sweep` takes its points. A plain trial gets every digit of them.
        n_runs: The number of runs in each.
        *shared: What every call gets, such as the data. The trial must not change it.
        compiled: If True, the trial is a JAX function, and runs on all devices. If False, it is plain
            Python and gets a `numpy.random.Generator` in place of the key. An exception is then a failed run.
        executor: Any `concurrent.futures.Executor`, for a plain trial. It changes no result.
        keep: Whether to keep every run's values, beside their means.
        batch_size: As in `sweep`; for a plain trial, the number of runs that a worker gets at a time.
        mesh: As in `sweep`, for a compiled trial.
        progress: Whether to show a progress bar.
        checkpoint: A folder, as in `sweep`. A rerun may ask for more runs or scenarios.

    Returns:
        A `Study`.

    Examples:
        >>> def trial(key, point):
        ...     losses = jax.random.normal(key, (point["n"] + 1,))
        ...     bounds = {"LAL": lal.limit(losses[1:], 0.1), "quantile": jnp.quantile(losses[1:], 0.9)}
        ...     return {name: {"covered": losses[0] <= bound} for name, bound in bounds.items()}
        >>> lal.study(jax.random.key(0), trial, lal.grid(n=lal.static([9])), 100_000).table().round(2)
           n    method quantity  mean  standard_error  n_failed
        0  9       LAL  covered  0.90             0.0         0
        1  9  quantile  covered  0.83             0.0         0

    References:
        Morris, White and Crowther (2019), Using Simulation Studies to Evaluate Statistical Methods.
        arXiv:1712.03198
    """
    key = inputs.as_key(key)
    n_runs = inputs.as_size(n_runs, "n_runs")
    compiled, keep = bool(compiled), bool(keep)
    programs.check_function(trial, "trial")
    grid = grids.rows_as_columns(grid)
    digits = None if compiled else grids.with_digits(grid)
    points = grids.as_points(grid if compiled else digits, "grid", narrow=compiled)
    if programs.is_transformed((key, points.arrays, shared)):
        raise TypeError("study gathers its results on the host, so it cannot run under jit. monte_carlo can.")
    _check_where_it_runs(compiled, executor, mesh)
    options = engine.as_options(batch_size, mesh, progress, checkpoint)

    tallies = [Tally(row, keep=keep) for row in range(points.length)]
    shared_before = None if compiled else storage.memory_digest(shared)
    with engine.Progress(points.length * n_runs, progress, "run", "compiling" if compiled else "") as bar:
        if compiled:
            pieces = compiled_pieces(trial, points, shared, options, bar, key=key, n_runs=n_runs, keep=keep)
        else:
            words = programs.to_host(key).tolist()
            plain = PlainStudy(
                trial, points, shared, options, executor, words=words, n_runs=n_runs, keep=keep
            )
            pieces = plain.pieces(bar)
        with contextlib.closing(pieces):
            for row, span, piece in pieces:
                tallies[row].add(span, piece)

    changed_shared = not compiled and storage.memory_digest(shared) != shared_before
    report_notes(tallies, n_runs, changed_shared=changed_shared)
    failures = [failure for tally in tallies for failure in tally.failures()]
    report_failures(failures, tallies, points, n_runs)
    outputs = outputs_of(tallies)
    rows = rows_of(tallies, outputs, n_runs)
    values = values_of(tallies, outputs, n_runs) if keep else None
    shapes = {path: output.shape for path, output in outputs.items()}
    return Study(values, failures, n_runs, grid, rows, key, compiled, digits, shapes)


def _check_where_it_runs(compiled: bool, executor: object, mesh: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got a {type(executor).__name__}. For Dask, "
            "pass client.get_executor()."
        )
    if compiled and executor is not None:
        raise ValueError("executor runs plain trials, so pass compiled=False. A compiled trial takes a mesh.")
    if not compiled and mesh is not None:
        raise ValueError("mesh is for compiled trials. A plain trial takes an executor.")
