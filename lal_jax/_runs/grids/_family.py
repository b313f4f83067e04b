"""The points of a grid that share a program."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax._runs.grids._mixed import Gap, Mixed
from lal_jax._runs.grids._points import Points, as_points, brief, name_of, rows_by_value
from lal_jax._runs.grids._static import Static


class Family:
    """Some `rows` of a grid, and their `points`, in which each static column has one value.

    Attributes:
        numbers: The columns from rows of dicts that could reach a function as arrays, or as Python's numbers.
        fixed: Those of them that reach it as Python's numbers.
    """

    def __init__(self, grid: Points, rows: np.ndarray, fixed: frozenset[int] = frozenset()) -> None:
        self.grid = grid
        self.rows = rows
        self.points = grid if len(rows) == grid.length else grid.take(rows)

        columns, structure = jax.tree.flatten(self.points.whole())
        stackable = {i for i, x in enumerate(columns) if isinstance(x, Mixed) and x.is_vectorised(0)}
        self.numbers = frozenset(i for i in stackable if columns[i].tentative)
        self.fixed = fixed & self.numbers
        if stacked := stackable - self.fixed:
            for i in stacked:
                columns[i] = columns[i].stacked()
            points = as_points(jax.tree.unflatten(structure, columns), "grid")
            self.points = points._replace(names=grid.names)

    def example(self) -> PyTree:
        """The types of one point's arrays."""

        def like(column: AnyArray) -> jax.core.ShapedArray:
            kind = programs.like(column, column.shape[1:])
            return kind.update(weak_type=True) if self._is_weak(column) else kind

        return jax.tree.map(like, self.points.arrays)

    def _is_weak(self, column: AnyArray) -> bool:
        """Numbers from rows of dicts are weakly typed, as Python's are."""
        return bool(self.grid.names) and isinstance(column, np.ndarray) and column.ndim == 1

    def arrays_of(self, rows: np.ndarray) -> Any:
        """The arrays of these rows of the grid."""
        if np.array_equal(rows, self.rows):
            return self.points.arrays
        return self.points.take(np.searchsorted(self.rows, rows)).arrays

    def arrays_at(self, row: int) -> Any:
        return self.points.arrays_at(int(np.searchsorted(self.rows, row)))

    def point_at(self, row: int) -> Any:
        """A row of the grid, in the types that a compiled function gets."""

        def as_traced(value: AnyArray, kind: jax.core.ShapedArray) -> jax.Array:
            is_python_like = kind.weak_type and not kind.shape
            return jnp.asarray(value.item() if is_python_like else value)

        return self.points.point(jax.tree.map(as_traced, self.arrays_at(row), self.example()))

    def describe(self) -> str:
        values = [
            f"{name_of(path)}={brief(column[0])}"
            for path, column in jax.tree.leaves_with_path(self.points.statics)
            if column[0] is not Gap.ABSENT
        ]
        return f"point {self.rows[0]} ({', '.join(values)})"


def rows_by_program(grid: Points, rows: np.ndarray, fixed: frozenset[int]) -> list[np.ndarray]:
    """The rows of each family, in the order in which they first appear."""
    codes = []
    for i, column in enumerate(grid.columns()):
        if isinstance(column, Mixed) and i not in fixed:
            codes.append(column.programs()[rows])
        elif isinstance(column, Static):
            codes.append(column.codes[rows])
    if not codes:
        return [rows]
    return [rows[own] for own in rows_by_value(codes)]


def families_of(
    grid: Points, rows: np.ndarray | None = None, fixed: frozenset[int] = frozenset()
) -> list[Family]:
    """Of these rows, which are in order, or of all."""
    if rows is None:
        rows = np.arange(grid.length)
    groups = rows_by_program(grid, rows, fixed)
    advice = "Each is compiled on its own."
    inputs.check_size(len(groups), "the number of combinations of static values", advice)
    return [Family(grid, own, fixed) for own in groups]
