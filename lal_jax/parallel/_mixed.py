"""Columns in which some values are vectorised and others are static, as conditional axes need."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax.parallel._static import Static, identity_of, is_array, is_number, listed, marked_values


class Gap(enum.Enum):
    ABSENT = "a row of dicts lacks this name"


class Mixed(Static):
    """`kinds` has an entry for each distinct value: None if it is static, or what it can be stacked with.

    In a `tentative` column, numbers become static if the function cannot take them as arrays.
    """

    def __init__(self, values: Sequence[Any], vectorised: Sequence[bool], *, tentative: bool = False) -> None:
        first: dict[Hashable, tuple[int, Any, bool]] = {}
        codes = [
            first.setdefault((identity_of(value), flag), (len(first), value, flag))[0]
            for value, flag in zip(values, vectorised, strict=True)
        ]
        super().__init__([value for _, value, _ in first.values()], np.array(codes))
        self.kinds = [_kind(value) if flag else None for _, value, flag in first.values()]
        self.tentative = tentative

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("static")[1:-1]

    def programs(self) -> np.ndarray:
        """A code for each row, which rows share if one program can take them."""
        first: dict[Hashable, int] = {}
        return np.array([first.setdefault(kind or code, code) for code, kind in enumerate(self.kinds)])[
            self.codes
        ]

    def is_vectorised(self) -> bool:
        """For rows that share a program."""
        return self.kinds[self.codes[0]] is not None

    def stacked(self) -> Any:
        return jax.tree.map(_stacked, *self.tolist())


def _kind(value: object) -> Hashable:
    leaves, structure = jax.tree.flatten(value)
    return structure, *((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)


def _stacked(*values: Any) -> Any:
    if any(isinstance(x, jax.Array) for x in values):
        return jnp.stack(values)
    return inputs.as_rows(np.array(values), "grid")[0]


def is_rows(grid: object) -> bool:
    """Whether it may be a sequence of dicts, such as a list or scikit-learn's `ParameterGrid`."""
    is_sequence = isinstance(grid, list | Iterator) or (
        isinstance(grid, Iterable) and jax.tree_util.all_leaves([grid]) and not isinstance(grid, range | str)
    )
    return is_sequence and not (is_array(grid) or isinstance(grid, Static | Mapping))


def rows_as_columns(grid: Any) -> Any:
    """Rows of dicts as a dict of columns. Any other grid stays as it is."""
    if not is_rows(grid):
        return grid
    rows = grid if isinstance(grid, list) else listed(grid)
    if not rows or not all(type(row) is dict for row in rows):
        return rows
    if any(isinstance(x, Static) or (is_array(x) and x.shape) for x in jax.tree.leaves(rows)):
        return rows  # a pytree of columns
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _column([row.get(name, Gap.ABSENT) for row in rows]) for name in names} or rows


def _column(values: list[Any]) -> Mixed:
    marked_values(values)  # warns of numbers that are text
    # Beside 0.5 as a share, 7 may be a count, which the function tells by its type.
    by_type = {int, float} <= set(map(type, values)) and any(type(x) is int and x for x in values)
    return Mixed(values, [not by_type and _fits_an_array(x) for x in values], tentative=True)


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
