"""Points and their results as a pandas frame."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs
from lal_jax._runs.grids._mixed import Gap
from lal_jax._runs.grids._points import Points, name_of
from lal_jax._runs.grids._static import Static

_MOST_COLUMNS = 16  # wider rows stay whole, one array in each cell


def import_pandas() -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("lal_jax.table needs pandas. Install it, or the `examples` extra.") from error
    return pd


def frame_of(points: Points, axes: list[Any], results: dict[str, Points]) -> Any:
    """The axes in the order of `axes`, and then the results."""
    pd = import_pandas()
    cells = {}
    for name, column in _named_columns(points, axes, results):
        for heading, values in _cells(name, column):
            if heading in cells:
                raise ValueError(f"Two columns would be named {heading!r}. Give the result another name.")
            cells[heading] = pd.Series(values, dtype=_dtype(values))
    return pd.DataFrame(cells)


def with_columns(frame: Any, columns: dict[str, Any]) -> Any:
    """A column whose name an axis has taken gets an underscore after it."""
    names = [f"{name}_" if name in frame else name for name in columns]
    return frame.assign(**dict(zip(names, columns.values(), strict=True)))


def _named_columns(points: Points, axes: list[Any], results: dict[str, Points]) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(points.whole())
    if axes:  # JAX sorts a dict's keys, but users expect the axes as they wrote them
        leaves.sort(key=lambda leaf: axes.index(leaf[0][0].key))
    named = [(name_of(path) or "point", column) for path, column in leaves]
    for prefix, result in results.items():
        for path, column in jax.tree.leaves_with_path(result.whole()):
            named.append((f"{prefix}.{name_of(path)}" if path else prefix, column))
    return named


def _dtype(values: object) -> Any:
    """Left to itself, pandas would turn None into NaN, and 1 beside 0.5 into 1.0."""
    is_mixed = isinstance(values, list) and len(set(map(type, values))) > 1
    return object if is_mixed else None


def _cells(name: str, column: Any) -> list[tuple[str, Any]]:
    if isinstance(column, Static):
        return [(name, _shown(column))]
    if isinstance(column, jax.core.Tracer):
        raise TypeError("table needs concrete values, so it cannot run under jit. Make it from the results.")
    values = programs.to_host(column)
    if jax.dtypes.issubdtype(column.dtype, jax.dtypes.prng_key):
        words = values.reshape(len(values), -1)
        return [(name, list(map(tuple, words.tolist())))]
    if jnp.issubdtype(values.dtype, jnp.floating) and values.itemsize < 4:
        values = values.astype(np.float32)
    if values[0].size > _MOST_COLUMNS:
        return [(name, list(values))]
    cells = []
    for index in np.ndindex(values.shape[1:]):
        heading = "_".join([name, *map(str, index)])
        cells.append((heading, values[:, *index]))
    return cells


def _shown(column: Static) -> list[Any]:
    """Functions show by their names, if those tell them apart."""
    whole = [None if value is Gap.ABSENT else value for value in column.distinct]
    hashable = [tuple(value) if isinstance(value, list) else value for value in whole]
    short = [getattr(value, "__name__", value) for value in hashable]
    are_told_apart = len(set(map(repr, short))) >= len(set(map(repr, whole)))
    return Static(short if are_told_apart else whole, column.codes).tolist()
