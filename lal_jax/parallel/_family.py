"""The points of a grid that share a program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._columns import Points, as_points, brief, name_of, rows_by_value
from lal_jax.parallel._mixed import Gap, Mixed
from lal_jax.parallel._static import Static

T = TypeVar("T")


class Family:
    """Some `rows` of a grid, and their `points`, in which each static column has one value."""

    def __init__(self, grid: Points, rows: np.ndarray, fixed: frozenset[int] = frozenset()) -> None:
        """`fixed` holds the places of the mixed columns that must be static."""
        self.grid, self.rows, self.fixed = grid, rows, fixed
        self.points = grid if len(rows) == grid.length else grid.take(rows)
        columns, structure = jax.tree.flatten(self.points.whole())
        loose = [
            i for i, x in enumerate(columns) if isinstance(x, Mixed) and x.is_vectorised() and i not in fixed
        ]
        self.tentative = frozenset(i for i in loose if columns[i].tentative)
        if loose:
            settled = [x.stacked() if i in loose else x for i, x in enumerate(columns)]
            self.points = as_points(jax.tree.unflatten(structure, settled), "grid")._replace(names=grid.names)

    def bound(self, function: Callable[..., T]) -> Callable[..., T]:
        """The function, taking only a point's arrays in place of the point."""
        return lambda arrays, *others: function(self.points.point(arrays), *others)

    def example(self) -> PyTree:
        """Numbers from rows of dicts are weakly typed, as Python's are."""

        def like(x: AnyArray) -> jax.core.ShapedArray:
            kind = programs.like(x, x.shape[1:])
            return (
                kind.update(weak_type=True)
                if self.grid.names and isinstance(x, np.ndarray) and not kind.shape
                else kind
            )

        return jax.tree.map(like, self.points.arrays)

    def arrays_of(self, rows: np.ndarray) -> Any:
        """The arrays of these rows of the grid."""
        if np.array_equal(rows, self.rows):
            return self.points.arrays
        return self.points.take(np.searchsorted(self.rows, rows)).arrays

    def arrays_at(self, row: int) -> Any:
        return self.points.arrays_at(int(np.searchsorted(self.rows, row)))

    def describe(self) -> str:
        values = [
            f"{name_of(path)}={brief(x[0])}"
            for path, x in jax.tree.leaves_with_path(self.points.statics)
            if x[0] is not Gap.ABSENT
        ]
        return f"point {self.rows[0]} ({', '.join(values)})"


def families_of(
    grid: Points, rows: np.ndarray | None = None, fixed: frozenset[int] = frozenset()
) -> list[Family]:
    """In the order in which they first appear."""
    rows = np.arange(grid.length) if rows is None else rows
    codes = [
        (x.programs() if isinstance(x, Mixed) and i not in fixed else x.codes)[rows]
        for i, x in enumerate(jax.tree.leaves(grid.whole()))
        if isinstance(x, Static)
    ]
    groups = [rows[own] for own in rows_by_value(codes)] if codes else [rows]
    inputs.check_size(
        len(groups), "the number of combinations of static values", "Each is compiled on its own."
    )
    return [Family(grid, own, fixed) for own in groups]
