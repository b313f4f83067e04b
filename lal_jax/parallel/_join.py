"""Several grids as one."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree
from lal_jax._runs.grids import (
    Gap,
    Mixed,
    Points,
    as_points,
    axis_names,
    is_array,
    remember_digits,
    rows_as_columns,
    static,
    with_digits,
)


def join(*grids: PyTree) -> dict[str, Any]:
    """One grid with the points of several, in order. An axis that a part lacks is None there.

    This gives conditional axes, which stay vectorised where they have values.

    Args:
        *grids: From `grid`, `random_grid` or `join`; or frames, dicts of columns, or lists of dicts.

    Returns:
        A dict of columns, with one row for each point.

    Examples:
        >>> points = lal.join(lal.grid(optimizer=["adam"]), lal.grid(optimizer=["sgd"], momentum=[0.5, 0.9]))
        >>> points["momentum"].tolist()
        [None, 0.5, 0.9]
    """
    grids = tuple(map(rows_as_columns, grids))
    rounded = [as_points(grid, "grid") for grid in grids]
    if not rounded or not all(isinstance(points.arrays, dict) for points in rounded):
        raise TypeError(
            "join takes one or more grids with named axes, as in join(lal.grid(...), lal.grid(...))."
        )
    arrays = [points.arrays for points in rounded]
    inputs.require_concrete("join lists the points on the host. Make the grid outside jit.", arrays)
    inputs.check_size(sum(points.length for points in rounded), "the number of points in a grid")

    exact = [as_points(with_digits(grid), "grid", narrow=False) for grid in grids]
    names = dict.fromkeys(name for grid in grids for name in axis_names(grid))
    return {
        name: _joined([_axis(name, *pair) for pair in zip(rounded, exact, strict=True)]) for name in names
    }


class _Axis(NamedTuple):
    """One axis of one grid. `digits` has its numbers as they were given, if they were rounded."""

    points: Points
    digits: np.ndarray | None

    def values(self) -> list[Any]:
        if self.digits is not None and self.digits.ndim == 1:
            return self.digits.tolist()
        typed = [self.points.typed(row) for row in range(self.points.length)]
        return [None if value is Gap.ABSENT else value for value in typed]


def _axis(name: str, rounded: Points, exact: Points) -> _Axis:
    points = Points(rounded.arrays.get(name), rounded.statics.get(name), rounded.length)
    given = exact.arrays.get(name)
    was_rounded = is_array(given) and given.dtype == np.float64 and points.arrays.dtype != np.float64
    return _Axis(points, given if was_rounded else None)


def _joined(axes: list[_Axis]) -> Any:
    columns = [axis.points.whole() for axis in axes]
    if all(map(is_array, columns)):
        kinds = {(column.shape[1:], column.dtype) for column in columns}
        if len(kinds) == 1:
            return _concatenated(axes)

    values, vectorised, from_rows = [], [], []
    for axis, column in zip(axes, columns, strict=True):
        rows = range(axis.points.length)
        values += axis.values()
        if isinstance(column, Mixed):
            vectorised += [column.is_vectorised(row) for row in rows]
            from_rows += [column.is_from_row(row) for row in rows]
        else:
            holds_only_arrays = column is not None and not jax.tree.leaves(axis.points.statics)
            vectorised += [holds_only_arrays] * len(rows)
            from_rows += [False] * len(rows)
    return Mixed(values, vectorised, from_rows) if any(vectorised) else static(values)


def _concatenated(axes: list[_Axis]) -> jax.Array:
    column = jnp.concatenate([axis.points.arrays for axis in axes])
    if any(axis.digits is not None for axis in axes):
        digits = [np.array(axis.values()) if axis.digits is None else axis.digits for axis in axes]
        remember_digits(column, np.concatenate(digits, dtype=np.float64))
    return column
