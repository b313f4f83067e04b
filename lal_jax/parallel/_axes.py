"""What users write as an axis, as a column with exactly one row for each value."""

from __future__ import annotations

import collections
from collections.abc import Iterator, KeysView, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs
from lal_jax._runs.grids import (
    Points,
    Static,
    as_points,
    is_array,
    is_table,
    listed,
    marked_values,
    with_digits,
)


def is_distribution(axis: object) -> bool:
    return hasattr(axis, "ppf") or hasattr(axis, "icdf")


def as_axis(axis: Any, name: str) -> Points:
    """It keeps every digit that was given."""
    if is_distribution(axis):
        raise TypeError(f"{name} is a distribution. Use random_grid, or list its values.")
    holds_arrays = callable(axis) and any(map(is_array, jax.tree.leaves(axis)))
    if (
        np.isscalar(axis)
        or axis is None
        or isinstance(axis, set | frozenset)
        or hasattr(axis, "rvs")
        or (callable(axis) and not holds_arrays)
    ):
        raise TypeError(f"{name} must be a list of values, got {axis!r}. Put a single value in brackets.")
    if type(axis) is tuple and _are_columns(axis):
        inputs.warn(
            f"{name} is a tuple, so it was read across, as {_rows(axis[0]):,} points with one entry of "
            "every item. For one point for each item, pass a list. To read across, pass a dict."
        )
    elif isinstance(axis, Iterator | KeysView | ValuesView | list | collections.deque) or type(axis) is tuple:
        axis = _column_of_values(listed(axis), name)
    if inputs.is_frame(axis):
        axis = inputs.as_array(axis, name)
    return as_points(with_digits(axis), name, narrow=False)


def _column_of_values(values: list[Any], name: str) -> Any:
    """Values of one shape are stacked, and so vectorised. Any others are static."""
    if _are_arrays_of_one_shape(values):
        if any(isinstance(x, jax.Array) for x in values):
            return jnp.stack([x if isinstance(x, jax.Array) else inputs.as_array(x, name) for x in values])
        if not any(inputs.is_text(x, name) for x in values):
            return inputs.as_array(values, name)
    return inputs.as_array(values, name) if is_table(values) else marked_values(values)


def _are_arrays_of_one_shape(values: list[Any]) -> bool:
    if not all(map(is_array, values)):
        return False
    kinds = {(value.shape, _is_key(value)) for value in values}
    return len(kinds) == 1


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _are_columns(items: tuple[Any, ...]) -> bool:
    """A tuple of lists, or of pytrees of arrays, is itself a pytree with one value in each row."""

    def is_column(item: object) -> bool:
        leaves = jax.tree.leaves(item, is_leaf=lambda node: node is None)
        return isinstance(item, list | range | Static) or (
            bool(leaves) and all(is_array(x) and x.shape for x in leaves)
        )

    if not all(map(is_column, items)):
        return False
    return len(set(map(_rows, items))) == 1


def _rows(item: Any) -> int:
    return len(item if isinstance(item, list | range | Static) else jax.tree.leaves(item)[0])
