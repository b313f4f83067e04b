"""The cells of a check: one for each point, method and entry of an array."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lal_jax._core.inputs import ArrayLike, PyTree
from lal_jax._runs import grids

# A column for each label that there is, in this order: "point", "method" and "entry". Several axes of
# points or entries are numbered, as "entry_0". A cell whose array lacks an axis has -1 there.
CellLabels = dict[str, np.ndarray]


class Cells(NamedTuple):
    """Each array has one item for each cell. The points are rows of `grid`, if that is known."""

    labels: CellLabels
    grid: PyTree
    coverage: np.ndarray
    low: np.ndarray
    high: np.ndarray
    verdict: np.ndarray
    target: np.ndarray
    n_failed: np.ndarray


def labels_of_outputs(methods: Sequence[Hashable], shapes: Sequence[tuple[int, ...]]) -> CellLabels:
    """For the entries of several arrays, one array after another. An empty name is no method."""
    labels: CellLabels = {}
    if any(method != "" for method in methods):
        sizes = [np.prod(shape, dtype=int) for shape in shapes]
        labels["method"] = np.repeat(np.fromiter(methods, object), sizes)
    ndim = max(map(len, shapes))
    entries = np.concatenate([_indices(shape, ndim) for shape in shapes], axis=1)
    return labels | _named("entry", entries)


def at_each_point(labels: CellLabels, n_cells: int, shape: tuple[int, ...]) -> CellLabels:
    """The same `n_cells` cells at each point of a batch of this shape."""
    points = _indices(shape, len(shape))
    own = {name: np.tile(column, points.shape[1]) for name, column in labels.items()}
    return _named("point", np.repeat(points, n_cells, axis=1)) | own


def _indices(shape: tuple[int, ...], ndim: int) -> np.ndarray:
    size = np.prod(shape, dtype=int)
    indices = np.full((ndim, size), -1)
    indices[: len(shape)] = np.indices(shape).reshape(len(shape), size)
    return indices


def _named(name: str, axes: np.ndarray) -> CellLabels:
    if len(axes) == 1:
        return {name: axes[0]}
    return {f"{name}_{number}": axis for number, axis in enumerate(axes)}


def frame_of_cells(
    labels: CellLabels, points: Any, entries: dict[str, ArrayLike], columns: dict[str, np.ndarray]
) -> Any:
    """`points` is a frame of the points' axes, or None. `entries` names the entries' axes, with values."""
    pd = grids.import_pandas()
    named: dict[str, Any] = dict(labels)
    if points is None:
        frame = pd.DataFrame(index=pd.RangeIndex(len(next(iter(columns.values())))))
    else:
        frame = points.iloc[_rows_of_points(named.pop("point", None), len(points))].reset_index(drop=True)

    axes = [name for name in named if name.startswith("entry")]
    if len(entries) > len(axes):
        raise ValueError(f"Keywords name the trial's array's axes. It has {len(axes)}; got {list(entries)}.")
    for axis, (name, values) in zip(axes, entries.items(), strict=False):
        by_entry = pd.Series(_one_for_each_entry(values, name, named[axis].max() + 1))
        named[axis] = by_entry.reindex(named[axis]).to_numpy()
    for axis in axes[len(entries) :]:
        if (named[axis] < 0).any():
            named[axis] = pd.arrays.IntegerArray(named[axis], mask=named[axis] < 0)

    headings = dict(zip(axes, entries, strict=False))
    for name, column in named.items():
        frame = grids.with_columns(frame, {headings.get(name, name): column})
    return grids.with_columns(frame, columns)


def _rows_of_points(rows: np.ndarray | None, length: int) -> np.ndarray:
    if rows is None:
        raise ValueError("grid needs a sweep of checks along one axis, with a check for each point.")
    if rows.max() + 1 != length:
        raise ValueError(f"grid must have one point for each of the {rows.max() + 1} checks, got {length}.")
    return rows


def _one_for_each_entry(values: Any, name: str, length: int) -> np.ndarray:
    column = np.asarray(values)
    if column.shape != (length,):
        raise ValueError(
            f"{name} must have one value for each of {length} entries, got shape {column.shape}."
        )
    return column
