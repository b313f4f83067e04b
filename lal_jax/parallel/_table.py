"""A sweep's results beside its points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids
from lal_jax._runs.grids import Static, as_points, axis_names, rows_as_columns, rows_by_value
from lal_jax.parallel._grids import column_of


def table(grid: PyTree, /, **columns: PyTree) -> Any:
    """A pandas frame with one row for each point: its axes, then the named results.

    A pytree gives a column for each leaf, and an array with a few values for each point gives one for each
    value. Functions show by their names.

    Args:
        grid: The points, as `sweep` takes them.
        **columns: Results with one row for each point.

    Returns:
        A `pandas.DataFrame`.

    Examples:
        >>> lal.table(lal.grid(optimizer=["adam", "sgd"]), limit=[0.5, 0.25])
          optimizer  limit
        0      adam   0.50
        1       sgd   0.25
    """
    grid = rows_as_columns(grid)
    inputs.check_leaves_aligned({"grid": grid, **columns})
    points = as_points(grid, "grid")
    results = {name: as_points(column, name) for name, column in columns.items()}
    for name, result in results.items():
        if result.length != points.length:
            raise ValueError(
                f"{name} must have one row for each of the {points.length} points, got {result.length}."
            )
    return grids.frame_of(points, axis_names(grid), results)


def group(grid: PyTree, results: PyTree, *, over: str | Sequence[str] = "seed") -> tuple[dict[str, Any], Any]:
    """Gather the results of points that differ only in the axes `over`.

    Every point must have the same number of repeats.

    Args:
        grid: The points, as `sweep` takes them.
        results: Any pytree with one row for each point.
        over: The name of an axis, or several.

    Returns:
        The grid without those axes, and the results as `(points, repeats, ...)`.

    Examples:
        >>> settings, scores = lal.group(lal.grid(seed=range(2), rate=[1, 2]), jnp.array([10, 20, 11, 21]))
        >>> settings["rate"].tolist(), scores.tolist()
        ([1, 2], [[10, 11], [20, 21]])
    """
    grid = rows_as_columns(grid)
    inputs.check_aligned({"grid": grid, "results": results})
    points, over = as_points(grid, "grid"), [over] if isinstance(over, str) else list(over)
    columns = points.whole()
    if not isinstance(columns, dict) or not set(over) < set(columns):
        raise ValueError(f"over must name some of the grid's axes, but not all; got {over}.")
    names = [name for name in axis_names(grid) if name not in over]
    kept = jax.tree.leaves([columns[name] for name in names])
    inputs.require_concrete("grid sets the groups' shape, so it cannot be traced. Close over it.", kept)
    rows = rows_by_value([x.codes if isinstance(x, Static) else x for x in kept])
    if len(sizes := set(map(len, rows))) > 1:
        raise ValueError(
            f"Every point must have as many repeats, but they have {sorted(sizes)}. Use table and groupby."
        )
    results, length = inputs.as_rows(results, "results")
    if length != points.length:
        raise ValueError(f"results must have one row for each of the {points.length} points, got {length}.")
    index = np.array(rows)
    settings = column_of(points, index[:, 0], "grid")
    return {name: settings[name] for name in names}, jax.tree.map(lambda x: jnp.asarray(x)[index], results)
