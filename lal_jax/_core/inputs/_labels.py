"""The labels that a container has along its axes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np


class Labels(NamedTuple):
    """The labels of a container's axes, under "index", "columns" or an xarray dimension's name."""

    along: dict[Any, np.ndarray]
    dims: tuple[Any, ...] = ()

    @staticmethod
    def of(value: Any) -> Labels | None:
        if value is None or isinstance(value, np.ndarray | jax.Array | list | tuple | int | float):
            return None
        if isinstance(value, dict):
            return Labels(**value) if set(value) == set(Labels._fields) else None
        if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray
            along = {dim: np.asarray(value.indexes[dim]) for dim in value.dims if dim in value.indexes}
            return Labels(along, tuple(value.dims))
        axes = {axis: getattr(value, axis, None) for axis in ("index", "columns")}
        along = {axis: np.asarray(x) for axis, x in axes.items() if x is not None and not callable(x)}
        return Labels(along) if along else None


def labels_by_axis(value: Any) -> list[Any] | None:
    """The labels along each axis of a frame, a Series or the like, or else 0, 1, ... None if it has none."""
    labels = Labels.of(value)
    if labels is None or not labels.along:
        return None
    axes = labels.dims or ("index", "columns")
    return [labels.along.get(axis, np.arange(n)) for axis, n in zip(axes, np.shape(value), strict=False)]


def columns_of(value: object, *, of_one_row: bool = False) -> np.ndarray | None:
    if isinstance(value, list | tuple) and value:  # of rows, which are compared with each other when stacked
        return columns_of(value[0], of_one_row=True)
    if (labels := Labels.of(value)) is None:
        return None
    if labels.dims:
        return labels.along.get(labels.dims[-1]) if len(labels.dims) > 1 or of_one_row else None
    return labels.along.get("columns", labels.along.get("index") if of_one_row else None)


def place_of(index: tuple[int, ...], shape: tuple[int, ...], container: Any = None) -> str:
    """Where an entry lies, such as " at index 3" or " in column 'age', row 3". Nothing for a scalar."""
    if not index:
        return ""
    if getattr(container, "shape", None) != shape or isinstance(container, np.ndarray | jax.Array):
        return f" at index {index[0] if len(index) == 1 else index}"
    axes = labels_by_axis(container) or [np.arange(n) for n in shape]
    labels = [_shown(axis[place]) for axis, place in zip(axes, index, strict=False)]
    if hasattr(container, "dims"):
        return " at " + ", ".join(f"{dim} {label}" for dim, label in zip(container.dims, labels, strict=True))
    if hasattr(container, "columns"):
        return f" in column {labels[1]}, row {labels[0]}"
    if name := getattr(container, "name", None):
        return f" in column {name!r}, row {labels[0]}"
    return f" at index {', '.join(labels)}"


def _shown(label: object) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label)
