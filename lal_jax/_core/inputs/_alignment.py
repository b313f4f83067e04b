"""Arrays are matched by position. If their labels say that they should not be, the user is told."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from lal_jax._core.inputs._checks import warn
from lal_jax._core.inputs._labels import Labels, columns_of

T = TypeVar("T")


def check_aligned(named: Mapping[str, Any], own_axes: Mapping[str, int] | None = None) -> None:
    """Warn if two containers hold the same labels in different orders.

    They line up along their first axes, or, given `own_axes`, broadcast but for that many last axes each.
    The containers in a list or a dict take part too.
    """
    found = [entry for name, value in named.items() for entry in _labelled(name, value)]
    for i, (name, labels) in enumerate(found):
        for other_name, other in found[: min(i, 8)]:  # in a long list, the first few stand for all
            ends = None if own_axes is None else (own_axes.get(other_name, 0), own_axes.get(name, 0))
            if what := _reordered_labels(other, labels) or _reordered_dims(other.dims, labels.dims, ends):
                _report(other_name, name, what)
                return


def _labelled(name: str, value: object) -> list[tuple[str, Labels]]:
    """The labels of a container, or of the first labelled one in a list or a dict.

    Those items are compared with each other where they are read, and their axes may yet be stacked.
    """
    if labels := Labels.of(value):
        return [(name, labels)]
    if isinstance(value, list | tuple):
        value = dict(enumerate(value[:8]))
    for key, item in value.items() if isinstance(value, Mapping) else ():
        if labels := Labels.of(item):
            return [(f"{name}[{key!r}]", Labels(labels.along))]
    return []


def check_columns(
    name: str, value: object, other_name: str, other: object, *, alike: bool = True, of_one_row: bool = False
) -> None:
    """As `check_aligned`, for two tables whose rows do not belong together.

    If they are `alike`, each column stands for the same quantity in both, so its names must agree. The
    other may be a Series that holds one row.
    """
    _compare_columns(
        name, columns_of(value), other_name, columns_of(other, of_one_row=of_one_row), alike=alike
    )


def remember_columns(result: T, value: object, role: str = "") -> T:
    """Note the columns that a result was fitted on. They are no part of its pytree, which `jit` compares.

    A result with several tables gives each a `role`.
    """
    if (columns := columns_of(value)) is not None:
        vars(result)[f"_columns{role}"] = columns.tolist()
    return result


def remembered_columns(result: object, role: str = "") -> list[Any] | None:
    return vars(result).get(f"_columns{role}")


def remember_rows(result: T, value: object) -> T:
    """The same for the rows' labels, which `check_aligned` takes in place of the container."""
    if (labels := Labels.of(value)) is not None:
        vars(result)["_rows"] = {"along": labels.along, "dims": labels.dims}
    return result


def check_fitted_columns(
    result: object, value: object, name: str, role: str = "", *, alike: bool = True
) -> None:
    if (fitted := remembered_columns(result, role)) is not None:
        columns = columns_of(value, of_one_row=len(fitted) > 1)
        _compare_columns("the fitted data", np.fromiter(fitted, object), name, columns, alike=alike)


def _compare_columns(
    name: str, columns: np.ndarray | None, other_name: str, other: np.ndarray | None, *, alike: bool
) -> None:
    if columns is None or other is None:
        return
    if _is_reordering(columns, other):
        _report(name, other_name, "columns")
    elif alike and (place := _first_other_name(columns, other)) is not None:
        is_partly_shared = not set(map(str, columns)).isdisjoint(map(str, other))
        example = ", as with reindex(columns=..., fill_value=0) for dummies" if is_partly_shared else ""
        warn(
            f"Column {place} is '{columns[place]}' in {name} and '{other[place]}' in {other_name}, but "
            f"columns are matched by position. Give both the same columns{example}, or pass a plain array "
            "if position is meant."
        )


def _first_other_name(a: np.ndarray, b: np.ndarray) -> int | None:
    """Columns 0, 1, ... have no names, and another number of columns is an error of shape."""
    first, second = (list(map(str, x.tolist())) for x in (a, b))
    unnamed = list(map(str, range(len(first))))
    if len(first) != len(second) or unnamed in (first, second):
        return None
    return next((place for place, name in enumerate(first) if name != second[place]), None)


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
