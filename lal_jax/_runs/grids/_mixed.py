"""Columns in which some values may be vectorised and others are static, as rows of dicts and `join` give."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._runs.grids._static import (
    Static,
    identity_of,
    is_array,
    is_column,
    is_number,
    listed,
    marked_values,
)


class Gap(enum.Enum):
    ABSENT = "a row of dicts lacks this name"


class Mixed(Static):
    """A static column, some of whose values can be stacked into arrays.

    Attributes:
        kinds: For each distinct value: None if it is static, or what it can be stacked with.
        tentative: Whether any value came from a row of dicts. Each of its numbers may then go either way.
        from_columns: The codes of the values that `join` took from arrays, and not from rows of dicts.
    """

    from_columns: frozenset[int] = frozenset()  # pickles of release 0.3 lack it

    def __init__(self, values: Sequence[Any], vectorised: Sequence[bool], from_rows: Sequence[bool]) -> None:
        code_of: dict[Hashable, int] = {}
        distinct: list[Any] = []
        codes = []
        self.kinds: list[Hashable] = []
        from_columns = set()
        for value, is_vectorised, is_from_row in zip(values, vectorised, from_rows, strict=True):
            is_from_column = is_vectorised and not is_from_row
            code = code_of.setdefault((identity_of(value), is_vectorised, is_from_column), len(distinct))
            codes.append(code)
            if code == len(distinct):
                distinct.append(value)
                self.kinds.append(_kind(value) if is_vectorised else None)
            if is_from_column:
                from_columns.add(code)
        super().__init__(distinct, np.array(codes))
        self.tentative = any(from_rows)
        self.from_columns = frozenset(from_columns)

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("static")[1:-1]

    def programs(self) -> np.ndarray:
        """A code for each row, which rows share if one program can take them."""
        first: dict[Hashable, int] = {}
        shared = [first.setdefault(kind or code, code) for code, kind in enumerate(self.kinds)]
        return np.array(shared)[self.codes]

    def is_vectorised(self, row: int) -> bool:
        return self.kinds[self.codes[row]] is not None

    def is_from_row(self, row: int) -> bool:
        return self.tentative and self.codes[row] not in self.from_columns

    def stacked(self) -> Any:
        return jax.tree.map(_stacked, *self.tolist())


def _kind(value: object) -> Hashable:
    leaves, structure = jax.tree.flatten(value)
    types = [(np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
    return structure, *types


def _stacked(*values: Any) -> Any:
    if any(isinstance(value, jax.Array) for value in values):
        return jnp.stack(values)
    return inputs.as_argument(np.array(values), "grid")


def _may_be_rows(grid: object) -> bool:
    """Whether it may be a sequence of dicts, such as a list or scikit-learn's `ParameterGrid`."""
    if is_array(grid) or isinstance(grid, Static | Mapping | range | str):
        return False
    if isinstance(grid, list | Iterator):
        return True
    return isinstance(grid, Iterable) and jax.tree_util.all_leaves([grid])


def rows_as_columns(grid: Any) -> Any:
    """Rows of dicts as a dict of columns. Any other grid stays as it is."""
    if not _may_be_rows(grid):
        return grid
    rows = grid if isinstance(grid, list) else listed(grid)
    if not rows or not all(type(row) is dict for row in rows):
        return rows
    if any(map(is_column, jax.tree.leaves(rows))):
        return rows
    names = dict.fromkeys(name for row in rows for name in row)
    if not names:
        return rows
    return {name: _column([row.get(name, Gap.ABSENT) for row in rows]) for name in names}


def _column(values: list[Any]) -> Mixed:
    marked_values(values)  # warns of numbers that are text
    # Beside 0.5 as a share, 7 may be a count, which the function tells by its type.
    has_floats = any(type(value) is float for value in values)
    has_counts = any(type(value) is int and value != 0 for value in values)
    if has_floats and has_counts:
        vectorised = [False] * len(values)
    else:
        vectorised = [_fits_an_array(value) for value in values]
    return Mixed(values, vectorised, from_rows=[True] * len(values))


def _fits_an_array(value: object) -> bool:
    if isinstance(value, bool | np.bool_ | enum.Enum):
        return False
    if isinstance(value, int | np.integer):
        return abs(int(value)) <= np.iinfo(inputs.default_int()).max
    if isinstance(value, float):  # unless rounding would make it whole or infinite
        with np.errstate(all="ignore"):
            rounded = float(np.asarray(value, inputs.default_float()))
        return rounded == value or (np.isfinite(rounded) and not rounded.is_integer())
    return is_number(value) and is_array(value)


def as_typed(value: Any) -> Any:
    """A Python number for a scalar. Float32's 0.1 is 0.1 again, not 0.10000000149."""
    if not is_array(value) or value.shape or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    number = programs.to_host(value)[()]
    return float(str(number)) if isinstance(number, np.floating) else number.item()
