"""Arrays are matched by position. If their labels say that they should not be, the user is told."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lal_jax._core.inputs._checks import warn

T = TypeVar("T")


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


def check_aligned(named: Mapping[str, Any], own_axes: Mapping[str, int] | None = None) -> None:
    """Warn if two containers hold the same labels in different orders.

    They line up along their first axes, or, given `own_axes`, broadcast but for that many last axes each.
    """
    found = [(name, labels) for name, value in named.items() if (labels := Labels.of(value))]
    for i, (name, labels) in enumerate(found):
        for other_name, other in found[: min(i, 8)]:  # in a long list, the first few stand for all
            ends = None if own_axes is None else (own_axes.get(other_name, 0), own_axes.get(name, 0))
            if what := _reordered_labels(other, labels) or _reordered_dims(other.dims, labels.dims, ends):
                _report(other_name, name, what)
                return


def check_columns(name: str, value: object, other_name: str, other: object) -> None:
    """As `check_aligned`, for two samples whose rows do not belong together."""
    _compare_columns(name, columns_of(value), other_name, columns_of(other))


def remember_columns(result: T, value: object) -> T:
    """Note the columns that a result was fitted on. They are no part of its pytree, which `jit` compares."""
    if (columns := columns_of(value)) is not None:
        vars(result)["_columns"] = columns.tolist()
    return result


def remember_rows(result: T, value: object) -> T:
    """The same for the rows' labels, which `check_aligned` takes in place of the container."""
    if (labels := Labels.of(value)) is not None:
        vars(result)["_rows"] = {"along": labels.along, "dims": labels.dims}
    return result


def check_fitted_columns(result: object, value: object, name: str) -> None:
    if (fitted := vars(result).get("_columns")) is not None:
        _compare_columns("the fitted data", np.asarray(fitted), name, columns_of(value, of_one_row=True))


def columns_of(value: object, *, of_one_row: bool = False) -> np.ndarray | None:
    if (labels := Labels.of(value)) is None:
        return None
    if labels.dims:
        return labels.along.get(labels.dims[-1]) if len(labels.dims) > 1 or of_one_row else None
    return labels.along.get("columns", labels.along.get("index") if of_one_row else None)


def _compare_columns(
    name: str, columns: np.ndarray | None, other_name: str, other: np.ndarray | None
) -> None:
    if columns is not None and other is not None and _is_reordering(columns, other):
        _report(name, other_name, "columns")


def _report(name: str, other_name: str, what: str) -> None:
    warn(
        f"{name} and {other_name} have the same {what} in different orders, but are matched by position. "
        "Put them in one order (reindex, select or transpose), or pass plain arrays if position is meant."
    )


def _reordered_labels(a: Labels, b: Labels) -> str | None:
    for axis, labels in a.along.items():
        for other_axis, others in b.along.items():
            # Positions 0, 1, ... along unrelated axes may coincide by chance, but names and dates do not.
            mixed = bool(a.dims) != bool(b.dims) and "columns" not in (axis, other_axis)
            if (axis == other_axis or mixed or labels.dtype.kind not in "iu") and _is_reordering(
                labels, others
            ):
                return "columns" if "columns" in (axis, other_axis) else "index labels"
    return None


def _is_reordering(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or np.array_equal(a, b):
        return False
    if a.dtype.kind == b.dtype.kind and a.dtype.kind in "iufM":
        return not np.array_equal(a, b, equal_nan=True) and np.array_equal(
            np.sort(a), np.sort(b), equal_nan=True
        )
    first, second = (list(map(str, x.tolist())) for x in (a, b))
    return first != second and sorted(first) == sorted(second)


def _reordered_dims(a: tuple[Any, ...], b: tuple[Any, ...], own_axes: tuple[int, int] | None) -> str | None:
    def place(dim: Hashable, dims: tuple[Any, ...], side: int) -> int:
        return dims.index(dim) - (0 if own_axes is None else len(dims) - own_axes[side])

    named = [dim for dim in a if dim in b and not re.fullmatch(r"dim_\d+", str(dim))]  # xarray's own names
    return "named axes" if any(place(dim, a, 0) != place(dim, b, 1) for dim in named) else None
