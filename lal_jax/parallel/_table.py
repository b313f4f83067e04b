"""A sweep's results beside its points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._columns import as_points, axis_names, name_of, rows_by_value
from lal_jax.parallel._grids import column_of
from lal_jax.parallel._mixed import Gap, rows_as_columns
from lal_jax.parallel._static import Static

_MOST_COLUMNS = 16  # wider rows stay whole, one array in each cell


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
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("lal_jax.table needs pandas. Install it, or the `examples` extra.") from error
    grid = rows_as_columns(grid)
    points, cells = as_points(grid, "grid"), {}
    results = {name: as_points(column, name) for name, column in columns.items()}
    for name, result in results.items():
        if result.length != points.length:
            raise ValueError(
                f"{name} must have one row for each of the {points.length} points, got {result.length}."
            )
    for prefix, tree in [("", points), *results.items()]:
        for path, column in _leaves_in_order(tree.whole(), grid if not prefix else None):
            for name, values in _cells(".".join(filter(None, [prefix, name_of(path)])) or "point", column):
                if name in cells:
                    raise ValueError(f"Two columns would be named {name!r}. Give the result another name.")
                cells[name] = pd.Series(values, dtype=_dtype(values))
    return pd.DataFrame(cells)


def _leaves_in_order(tree: PyTree, given: Any) -> list[Any]:
    """JAX sorts a dict's keys, but users expect the axes as they wrote them."""
    leaves = jax.tree.leaves_with_path(tree)
    names = axis_names(given)
    return sorted(leaves, key=lambda leaf: names.index(leaf[0][0].key)) if names else leaves


def _dtype(values: object) -> Any:
    """Left to itself, pandas would turn None into NaN, and 1 beside 0.5 into 1.0."""
    return object if isinstance(values, list) and len(set(map(type, values))) > 1 else None


def _cells(name: str, column: Any) -> list[tuple[str, Any]]:
    if isinstance(column, Static):
        whole = [None if x is Gap.ABSENT else x for x in column.distinct]
        shown = [getattr(x, "__name__", tuple(x) if isinstance(x, list) else x) for x in whole]
        distinct = len(set(map(repr, shown))) >= len(set(map(repr, whole)))
        return [(name, Static(shown if distinct else whole, column.codes).tolist())]
    if isinstance(column, jax.core.Tracer):
        raise TypeError("table needs concrete values, so it cannot run under jit. Make it from the results.")
    values = programs.to_host(column)
    if jax.dtypes.issubdtype(column.dtype, jax.dtypes.prng_key):
        return [(name, list(map(tuple, values.reshape(len(values), -1).tolist())))]
    if jnp.issubdtype(values.dtype, jnp.floating) and values.itemsize < 4:
        values = values.astype(np.float32)
    if values[0].size > _MOST_COLUMNS:
        return [(name, list(values))]
    return [("_".join([name, *map(str, index)]), values[:, *index]) for index in np.ndindex(values.shape[1:])]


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
    settings = column_of(points, index[:, 0])
    return {name: settings[name] for name in names}, jax.tree.map(lambda x: jnp.asarray(x)[index], results)
