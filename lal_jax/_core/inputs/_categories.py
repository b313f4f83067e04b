"""Class and group labels, which may be text."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from lal_jax._core.inputs._arrays import as_array, has_text, is_missing, to_numpy
from lal_jax._core.inputs._checks import is_concrete, warn
from lal_jax._core.inputs._labels import columns_of
from lal_jax._core.inputs._types import AnyArray, LabelsLike

_PRINTED_GAPS = frozenset({"nan", "NaN", "NaT", "<NA>"})  # as astype(str) writes missing values


def as_categories(value: object, name: str) -> np.ndarray:
    """Concrete labels of any kind. This is where missing ones are refused."""
    array, present = to_numpy(value, name)
    array = array.astype(object) if array.dtype.kind == "T" else array
    missing = any(map(is_missing, array.flat)) if array.dtype == object else np.any(array != array)
    if missing or present is not None:
        raise ValueError(
            f"{name} must hold no NaN, masked or missing values: fill them, or leave those rows out."
        )
    if array.dtype.kind in "OU" and (
        printed := _PRINTED_GAPS.intersection(x for x in array.flat if isinstance(x, str))
    ):
        warn(f"{name} holds the text '{min(printed)}', which was taken for a label. Is it a missing value?")
    return array


def is_text(value: object, name: str) -> bool:
    return is_concrete(value) and not isinstance(value, jax.Array) and has_text(to_numpy(value, name)[0])


def is_numerals(text: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(text.astype(object).astype(float)).all())
    except (TypeError, ValueError):
        return False


def positions(labels: np.ndarray, known: Iterable[Hashable]) -> np.ndarray:
    """Each label's place among the known ones, or -1."""
    places = {label: place for place, label in enumerate(known)}
    return np.array([places.get(x, -1) for x in labels.ravel().tolist()], np.int32).reshape(labels.shape)


def as_classes(
    classes: LabelsLike | None, labels: LabelsLike, table: object, name: str
) -> tuple[Any, ...] | None:
    """The class of each column of `table`: as given, or from a frame's columns. None means 0, 1, 2, ..."""
    columns = columns_of(table)
    if classes is None:
        if (
            columns is not None
            and is_text(labels, name)
            and set(as_categories(labels, name).flat) <= set(columns)
        ):
            return tuple(columns.tolist())
        order = np.arange(0 if columns is None else len(columns))
    else:
        order = as_categories(classes, "classes")
        if order.ndim != 1 or len(set(order.tolist())) < len(order):
            raise ValueError("classes must list each class once, in the order of the columns.")
    if (
        columns is not None
        and sorted(map(str, columns)) == sorted(map(str, order))
        and list(map(str, columns)) != list(map(str, order))
    ):
        warn(
            "The columns name the classes in another order than the labels are read in. "
            "Pass them as classes=."
        )
    return None if classes is None else tuple(order.tolist())


def as_class_indices(labels: LabelsLike, classes: tuple[Any, ...] | None, count: int, name: str) -> AnyArray:
    """The column of each label, among `count`. A traced label that is no class becomes -1."""
    if classes is None:
        if not is_text(labels, name):
            return as_array(labels, name)
        text, advice = as_categories(labels, name), "Pass classes=, such as a scikit-learn model's classes_."
        if text.dtype != object or not is_numerals(text):
            raise TypeError(f"{name} holds text, so the order of the classes is not known. {advice}")
        warn(f'{name} holds text, which was read as numbers, but classifiers put "10" before "2". {advice}')
        return text.astype(float)
    if len(classes) != count:
        raise ValueError(f"classes lists {len(classes)} classes, but the forecast has {count}.")
    if not is_concrete(labels):
        array = as_array(labels, name)
        matches = array[..., None] == as_array(classes, "classes").astype(array.dtype).reshape(
            (1,) * array.ndim + (-1,)
        )
        return jax.numpy.where(matches.any(axis=-1), matches.argmax(axis=-1), -1)
    found = positions(array := as_categories(labels, name), classes)
    if (found < 0).any():
        raise ValueError(f"{name} holds {array[found < 0].tolist()[0]!r}, which is not among the classes.")
    return found
