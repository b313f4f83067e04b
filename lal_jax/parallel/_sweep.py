"""Compiled programs over a grid of hyperparameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine, grids, storage
from lal_jax._runs.storage import Folder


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
            one point in each row. The numbers in a list of dicts stay Python's, so each row is compiled.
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
    options = engine.as_options(batch_size, mesh, progress, checkpoint)
    points = grids.as_points(storage.as_sweep_grid(grid, options.store), "grid")
    with engine.Progress(points.length, progress, "point") as bar:
        plan = engine.plan(fn, points, shared, options, engine.Goal("sweep", _check_results))
        pieces = [piece.rows for _, piece in engine.drive(plan, bar)]

    rows = np.concatenate([job.rows for job in plan.jobs])
    is_in_order = (np.diff(rows) > 0).all()
    return engine.joined(pieces, None if is_in_order else np.argsort(rows))


def _check_results(outputs: dict[grids.Family, PyTree]) -> None:
    """See that the results can be stacked, and held."""
    first, *others = outputs
    for other in others:
        if difference := _difference(outputs[first], outputs[other]):
            leaf, one, another = difference
            raise ValueError(
                f"fn's results cannot be stacked: result{leaf} is {one} at {first.describe()}, but {another} "
                f"at {other.describe()}. Return only what has one shape, such as the losses, or use lal.tune."
            )
    n_points = first.grid.length
    size = n_points * programs.size_in_bytes(outputs[first])
    programs.check_fits(size, f"The results of {n_points:,} points", "Return less from fn.", on_host=True)


def _difference(first: PyTree, second: PyTree) -> tuple[str, object, object] | None:
    """The first leaf whose shapes differ, with those shapes; or else the structures, if they differ."""
    one, another = _shapes(first), _shapes(second)
    for leaf in one | another:
        if one.get(leaf) != another.get(leaf):
            return leaf, one.get(leaf, "missing"), another.get(leaf, "missing")
    structures: list[object] = [jax.tree.structure(first), jax.tree.structure(second)]
    return None if structures[0] == structures[1] else ("", structures[0], structures[1])


def _shapes(tree: PyTree) -> dict[str, tuple[int, ...]]:
    return {jax.tree_util.keystr(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(tree)}
