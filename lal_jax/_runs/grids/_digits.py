"""The float64 digits of the float32 columns that `lal.grid` gives, which a plain study needs."""

from __future__ import annotations

import weakref
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree

_digits: dict[int, np.ndarray] = {}  # by the column's id, while it lives. A JAX array never changes


def remember_digits(column: jax.Array, digits: np.ndarray) -> None:
    if inputs.is_concrete(column):
        _digits[id(column)] = digits
        weakref.finalize(column, _digits.pop, id(column), None)


def with_digits(grid: PyTree) -> Any:
    """The grid, with float64 in place of each column that was rounded from it."""
    if type(grid) is dict:  # JAX would sort its keys
        return {name: with_digits(column) for name, column in grid.items()}
    if not any(id(leaf) in _digits for leaf in jax.tree.leaves(grid)):
        return grid
    return jax.tree.map(lambda leaf: _digits.get(id(leaf), leaf), grid)
