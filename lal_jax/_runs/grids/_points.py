"""A checked grid: its array columns and its static ones."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax._runs.grids._mixed import Gap, Mixed, as_typed
from lal_jax._runs.grids._static import Static, is_table, marked


class Points(NamedTuple):
    """`arrays` and `statics` each have the grid's structure, with None in the other's places."""

    arrays: Any
    statics: Any
    length: int
    names: tuple[Any, ...] = ()  # in order, if the grid was rows of dicts

    def whole(self) -> Any:
        return _merged(self.arrays, self.statics)

    def columns(self) -> list[Any]:
        """Arrays and static columns alike. A column is known by its place in this list."""
        return jax.tree.leaves(self.whole())

    def take(self, index: np.ndarray) -> Points:
        arrays = jax.tree.map(lambda column: take_rows(column, index), self.arrays)
        statics = jax.tree.map(lambda column: column[index], self.statics)
        return Points(arrays, statics, len(index), self.names)

    def arrays_at(self, row: int) -> Any:
        return jax.tree.map(lambda column: take_rows(column, np.array(row)), self.arrays)

    def point(self, arrays: PyTree, row: int = 0) -> Any:
        """What a user's function gets: one row of the arrays, with this row's static values."""
        statics = jax.tree.map(lambda column: column[row], self.statics)
        point = _merged(arrays, statics)
        if not self.names:
            return point
        return {name: point[name] for name in self.names if point[name] is not Gap.ABSENT}

    def typed(self, row: int) -> Any:
        """A point in Python's numbers, as the user typed it."""
        numbers = jax.tree.map(as_typed, self.arrays_at(row))
        return self.point(numbers, row)

    def describe(self, row: int) -> str:
        point = self.typed(row)
        if not isinstance(point, dict):
            return f"point {row} ({brief(point)})"
        named = ", ".join(f"{name}={brief(value)}" for name, value in point.items())
        return f"point {row} ({named})"


NO_GRID = Points(None, None, 1)  # the one scenario of a simulation that has no axes


def brief(value: object) -> str:
    return getattr(value, "__name__", None) or reprlib.repr(value)


def as_points(grid: PyTree, name: str, *, narrow: bool = True) -> Points:
    """Unless `narrow`, NumPy's 64-bit columns stay as they are."""
    names = tuple(axis_names(grid)) if _is_from_rows(grid) else ()
    grid = jax.tree.map(_spelt_out, marked(grid), is_leaf=_is_table)
    arrays = jax.tree.map(lambda x: None if isinstance(x, Static) else x, grid, is_leaf=_is_listed_column)
    statics = jax.tree.map(lambda x: x if isinstance(x, Static) else None, grid, is_leaf=_is_listed_column)

    lengths = {len(column) for column in jax.tree.leaves(statics)}
    has_arrays = bool(jax.tree.leaves(arrays, is_leaf=_is_listed_column))
    if has_arrays or not lengths:
        arrays, length = inputs.as_rows(arrays, name, narrow=narrow)
        lengths.add(length)
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"{name} must have columns of one length, at least 1; got {sorted(lengths)}.")
    return Points(arrays, statics, lengths.pop(), names)


def _is_from_rows(grid: object) -> bool:
    if type(grid) is not dict:
        return False
    return any(isinstance(column, Mixed) and column.tentative for column in grid.values())


def _is_table(node: object) -> bool:
    return isinstance(node, list) and is_table(node)


def _is_listed_column(node: object) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or isinstance(x, list) for x in node)


def _spelt_out(column: object) -> object:
    if not isinstance(column, range):
        return column
    length = (column.stop - column.start) // column.step
    inputs.check_size(length, "the number of points in a grid")
    return np.arange(column.start, column.stop, column.step)


def _merged(arrays: PyTree, statics: PyTree) -> Any:
    """Fill each None among the arrays from `statics`, whose values there may be pytrees themselves."""

    def either(array: object, value: object) -> object:
        return value if array is None else array

    return jax.tree.map(either, arrays, statics, is_leaf=lambda node: node is None)


def take_rows(array: AnyArray, index: np.ndarray) -> Any:
    """On the host where that is possible, so that nothing is compiled."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    if not inputs.is_concrete(array) or (is_key and programs.is_staging()):
        return array[index]
    rows = programs.to_host(array)[index]
    if is_key:
        return jax.random.wrap_key_data(rows, impl=jax.random.key_impl(array))
    return rows


def rows_by_value(columns: list[Any]) -> list[np.ndarray]:
    """The rows that agree in every column, in the order in which they first appear."""
    tables = [programs.to_host(column).reshape(len(column), -1) for column in columns]
    entries = [entry for table in tables for entry in table.T]
    codes = np.stack([np.unique(entry, return_inverse=True)[1] for entry in entries], axis=1)
    _, first, group = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    first_equal_row = first[group.ravel()]
    rows = np.argsort(first_equal_row, kind="stable")
    starts = np.flatnonzero(np.diff(first_equal_row[rows])) + 1
    return np.split(rows, starts)


def name_of(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def axis_names(grid: Any) -> list[Any]:
    """In the user's order, which JAX would sort."""
    if inputs.is_frame(grid):
        return list(grid.columns)
    return list(grid) if isinstance(grid, Mapping) else []
