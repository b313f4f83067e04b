"""Compiled programs over a grid of hyperparameters."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._columns import as_points
from lal_jax.parallel._devices import choose_mesh, on_each_device, share, trace_alone, trace_on
from lal_jax.parallel._family import Family
from lal_jax.parallel._jobs import Job, Layout, Piece, joined
from lal_jax.parallel._mixed import rows_as_columns
from lal_jax.parallel._parts import lists_no_points, open_parts, parts_of
from lal_jax.parallel._progress import Progress
from lal_jax.parallel._running import is_part_of_a_program, run
from lal_jax.parallel._stores import Folder, open_store
from lal_jax.parallel._tracing import Placer, trace_families, warn_of_idle_axes


def sweep(
    fn: Callable[..., PyTree],
    grid: PyTree,
    *shared: PyTree,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> Any:
    """Stack `fn(point, *shared)` over the points of a grid, in its order, on all cores and devices.

    Each combination of `static` values is compiled once, and the other axes are vectorised within it. Points
    never mix, so one that diverges spoils only its own row.

    Args:
        fn: A JAX function of one point, which is a row of the grid, and of the shared arrays.
        grid: From `grid`, `random_grid` or `join`; or a frame, a list of dicts, or any pytree of columns with
            one point in each row.
        *shared: Arrays that every call gets, such as the data.
        batch_size: The most points that a device works on at once. By default, as many as suit its memory.
        mesh: The devices. By default those of an enclosing `jax.set_mesh`, then the inputs', then
            `jax.default_device`, then all. Under `jit` the last resort is one device.
        progress: Whether to show a progress bar, outside `jit`.
        checkpoint: A folder that keeps finished work, so that a rerun does only the rest, also of a larger
            grid: a path, or an fsspec URL such as "s3://bucket/run". Not under `jit`.

    Returns:
        The results of `fn`, each with a new first axis that has one row for each point.

    Examples:
        >>> points = lal.grid(scale=[1.0, 2.0])
        >>> lal.sweep(lambda point, x: point["scale"] * x.sum(), points, jnp.ones(3)).tolist()
        [3.0, 6.0]
    """
    programs.check_function(fn, "fn")
    store = None if checkpoint is None else open_store(checkpoint)
    # Release 0.2 compiled each row of a list of dicts alone, and its folders are laid out so.
    points = as_points(grid if lists_no_points(store) else rows_as_columns(grid), "grid")
    shared = inputs.as_shared(shared)
    chosen = choose_mesh(mesh, (points.arrays, shared))
    with Progress(points.length, progress, "point") as bar:
        traces = trace_families(
            points, lambda family: trace_on(chosen, family.bound(fn), family.example(), *shared)
        )
        _check(fn, {family: traced for family, (_, traced) in traces.items()}, shared)
        place, placed = Placer(), functools.cache(lambda used: share(used, shared))
        traces = {family: (used, place(used, traced)) for family, (used, traced) in traces.items()}

        def job_of(family: Family, rows: np.ndarray) -> Job:
            used, traced = traces[family]
            items, planned = (family.arrays_of(rows),), len(family.rows)
            return Job(
                _run_piece, traced, (placed(used),), len(rows), used, batch_size, items=items, planned=planned
            )

        def traced_alone(family: Family) -> list[programs.Traced]:
            used, traced = traces[family]
            return [(used and trace_alone(family.bound(fn), family.example(), *shared)) or traced]

        is_transformed = is_part_of_a_program(
            (points.arrays, shared, [traced for _, traced in traces.values()]), progress, store
        )
        parts = parts_of(traces, store)
        jobs = [[job_of(*group) for group in part.groups.items()] for part in parts]
        every_job = list(itertools.chain(*jobs))
        if is_transformed:
            pieces = [job.run_whole() for job in every_job]
        else:
            named = {"the kind of run": "sweep", "shared": shared}
            checkpoints = open_parts(store, parts, jobs, named, traced_alone)
            pieces = [piece for _, piece in run(every_job, bar, checkpoints)]
    order = np.concatenate([rows for part in parts for rows in part.groups.values()])
    return joined([piece.rows for piece in pieces], None if (np.diff(order) > 0).all() else np.argsort(order))


def _check(
    fn: Callable[..., object], traces: dict[Family, programs.Traced], shared: tuple[PyTree, ...]
) -> None:
    """Before any work is done, see that the results can be stacked and held, and mean what they seem to."""
    first, *others = traces
    for other in others:
        _check_stackable({family: traces[family].program.outputs for family in (first, other)})
    size = first.grid.length * programs.size_in_bytes(traces[first].program.outputs)
    programs.check_fits(size, f"The results of {first.grid.length:,} points", "Return less from fn.")
    for family, traced in traces.items():
        _warn_if_integers_wrap(family.bound(fn), family, traced, shared)
    if not programs.is_transformed([first.grid.arrays, shared, list(traces.values())]):
        warn_of_idle_axes({family: traced.program.unused()[0] for family, traced in traces.items()})


def _check_stackable(outputs: dict[Family, PyTree]) -> None:
    a, b = (
        {jax.tree_util.keystr(path): x.shape for path, x in jax.tree.leaves_with_path(tree)}
        for tree in outputs.values()
    )
    leaf = next((name for name in a | b if a.get(name) != b.get(name)), None)
    found: list[object] = list(map(jax.tree.structure, outputs.values()))
    if leaf is not None or found[0] != found[1]:
        found = found if leaf is None else [shapes.get(leaf, "missing") for shapes in (a, b)]
        one, other = (f"{what} at {family.describe()}" for what, family in zip(found, outputs, strict=True))
        raise ValueError(
            f"fn's results cannot be stacked: result{leaf or ''} is {one}, but {other}. Return only what has "
            "one shape, such as the losses, or use lal.tune."
        )


def _warn_if_integers_wrap(
    fn: Callable[..., object], family: Family, traced: programs.Traced, shared: tuple[PyTree, ...]
) -> None:
    def of_points(points: PyTree, *shared: PyTree) -> object:
        return (
            jax.lax.map(lambda point: fn(point, *shared), points)
            if jax.tree.leaves(points)
            else fn(points, *shared)
        )

    inputs.warn_if_integers_wrap(
        traced, of_points, family.points.arrays, *shared, rows=min(len(family.rows), 8)
    )


@programs.Kernel
def _run_piece(
    items: tuple[PyTree], fn: programs.Traced, shared: tuple[PyTree, ...], *, layout: Layout
) -> Piece:
    def work(device: jax.Array, points: PyTree, fn: programs.Traced, shared: tuple[PyTree, ...]) -> Any:
        own = jax.tree.map(
            lambda x: x.reshape(layout.per_piece // layout.per_device, layout.per_device, *x.shape[1:])[
                device
            ],
            points,
        )
        rows = jnp.arange(layout.per_device)  # gives the length, if every axis is static
        return programs.map_blocks(lambda item: fn(item[1], *shared), (rows, own), layout.block)

    results = on_each_device(layout.mesh, work, *items, fn, shared)
    return Piece(None, jax.tree.map(lambda x: x.reshape(layout.per_piece, *x.shape[2:]), results))
