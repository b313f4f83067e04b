"""A checked grid: its array columns, its static ones, and the points that share a program."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._mixed import Gap, Mixed, as_typed
from lal_jax.parallel._static import Static, is_table, marked


class Points(NamedTuple):
    """`arrays` and `statics` each have the grid's structure, with None in the other's places."""

    arrays: Any
    statics: Any
    length: int
    names: tuple[Any, ...] = ()  # in order, if the grid was rows of dicts

    def whole(self) -> Any:
        return _merged(self.arrays, self.statics)

    def take(self, index: np.ndarray) -> Points:
        statics = jax.tree.map(lambda column: column[index], self.statics)
        return Points(
            jax.tree.map(lambda x: take_rows(x, index), self.arrays), statics, len(index), self.names
        )

    def arrays_at(self, row: int) -> Any:
        return jax.tree.map(lambda x: take_rows(x, np.array(row)), self.arrays)

    def point(self, arrays: PyTree, row: int = 0) -> Any:
        """What a user's function gets: one row of the arrays, with this row's static values."""
        point = _merged(arrays, jax.tree.map(lambda column: column[row], self.statics))
        if not self.names:
            return point
        return {name: point[name] for name in self.names if point[name] is not Gap.ABSENT}

    def typed(self, row: int) -> Any:
        """A point in Python's numbers, as the user typed it."""
        return self.point(jax.tree.map(as_typed, self.arrays_at(row)), row)

    def describe(self, row: int) -> str:
        point = self.typed(row)
        named = (
            [f"{name}={brief(x)}" for name, x in point.items()] if isinstance(point, dict) else [brief(point)]
        )
        return f"point {row} ({', '.join(named)})"


def brief(value: object) -> str:
    return getattr(value, "__name__", None) or reprlib.repr(value)


def as_points(grid: PyTree, name: str) -> Points:
    has_rows = type(grid) is dict and any(isinstance(x, Mixed) and x.tentative for x in grid.values())
    names = tuple(axis_names(grid)) if has_rows else ()
    grid = jax.tree.map(
        _spelt_out, marked(grid), is_leaf=lambda node: isinstance(node, list) and is_table(node)
    )

    def is_column(node: object) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) or isinstance(x, list) for x in node)

    arrays = jax.tree.map(lambda x: None if isinstance(x, Static) else x, grid, is_leaf=is_column)
    statics = jax.tree.map(lambda x: x if isinstance(x, Static) else None, grid, is_leaf=is_column)
    lengths = {len(column) for column in jax.tree.leaves(statics)}
    if jax.tree.leaves(arrays, is_leaf=is_column) or not lengths:
        arrays, length = inputs.as_rows(arrays, name)
        lengths.add(length)
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"{name} must have columns of one length, at least 1; got {sorted(lengths)}.")
    return Points(arrays, statics, lengths.pop(), names)


def _spelt_out(column: object) -> object:
    if not isinstance(column, range):
        return column
    inputs.check_size((column.stop - column.start) // column.step, "the number of points in a grid")
    return np.arange(column.start, column.stop, column.step)


def _merged(arrays: PyTree, statics: PyTree) -> Any:
    """Fill each None among the arrays from `statics`, whose values there may be pytrees themselves."""
    return jax.tree.map(
        lambda x, value: value if x is None else x, arrays, statics, is_leaf=lambda x: x is None
    )


def take_rows(array: AnyArray, index: np.ndarray) -> Any:
    """On the host where that is possible, so that nothing is compiled."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    if not inputs.is_concrete(array) or (is_key and programs.is_staging()):
        return array[index]
    rows = programs.to_host(array)[index]
    return jax.random.wrap_key_data(rows, impl=jax.random.key_impl(array)) if is_key else rows


def rows_by_value(columns: list[Any]) -> list[np.ndarray]:
    """The rows that agree in every column, in the order in which they first appear."""
    tables = [programs.to_host(column).reshape(len(column), -1) for column in columns]
    codes = [np.unique(x, return_inverse=True)[1] for table in tables for x in table.T]
    _, first, group = np.unique(np.stack(codes, axis=1), axis=0, return_index=True, return_inverse=True)
    owner = first[group.ravel()]
    rows = np.argsort(owner, kind="stable")
    return np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1)


def name_of(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def axis_names(grid: Any) -> list[Any]:
    """In the user's order, which JAX would sort."""
    return list(grid.columns if inputs.is_frame(grid) else grid if isinstance(grid, Mapping) else [])
