"""Results that have labels, such as a pandas Series. They are stored by position, beside their labels."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import inputs
from lal_jax._runs import grids

Labels = tuple[tuple[Any, ...], ...]  # along each axis of one value


class Labelling(NamedTuple):
    """The labels of a column's runs. `codes` has each run's place in `distinct`, or -1 if it had none."""

    distinct: list[Labels]
    codes: np.ndarray

    def of_run(self, place: int) -> Labels | None:
        code = self.codes[place]
        return None if code < 0 else self.distinct[code]

    def sorted_by_label(self, column: np.ndarray) -> np.ndarray:
        """The column with each run's entries in the order of `entry_names`, as (runs, entries)."""
        entries = column.reshape(len(column), -1)
        as_they_are = np.arange(entries.shape[1])
        orders = np.stack([*map(_sorting_order, self.distinct), as_they_are])
        return np.take_along_axis(entries, orders[self.codes], axis=1)


class LabelReader:
    """Gathers a `Labelling` run by run."""

    def __init__(self, n_runs: int) -> None:
        self.labelling = Labelling([], np.full(n_runs, -1, np.int32))
        self.code_of: dict[Labels, int] = {}  # by the labels as they come, which are quick to hash

    def add(self, place: int, axes: list[np.ndarray]) -> None:
        given = tuple(tuple(axis.tolist()) for axis in axes)
        if given not in self.code_of:
            self.code_of[given] = self._new_code(axes)
        self.labelling.codes[place] = self.code_of[given]

    def _new_code(self, axes: list[np.ndarray]) -> int:
        labels = tuple(tuple(map(_plain_label, axis)) for axis in axes)
        if any(len(set(axis)) < len(axis) for axis in labels):  # they do not tell the entries apart
            return -1
        self.labelling.distinct.append(labels)
        return len(self.labelling.distinct) - 1


def axes_of(value: object) -> list[np.ndarray] | None:
    return None if isinstance(value, float | int | np.generic) else inputs.labels_by_axis(value)


def _plain_label(label: object) -> object:
    """As a checkpoint can hold it."""
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = grids.as_typed(label)
    is_plain = isinstance(label, int | float) and label == label
    return label if is_plain else str(label)


def _rank(label: object) -> tuple[bool, Any]:
    """Numbers come first, in their order."""
    is_number = isinstance(label, int | float)
    return not is_number, label if is_number else str(label)


def in_order(labels: Labels) -> Labels:
    return tuple(tuple(sorted(axis, key=_rank)) for axis in labels)


def entry_names(labels: Labels) -> list[tuple[Any, ...]]:
    return list(itertools.product(*in_order(labels)))


def _sorting_order(labels: Labels) -> np.ndarray:
    shape = tuple(map(len, labels))
    places = np.arange(np.prod(shape)).reshape(shape)
    for number, axis in enumerate(labels):
        ranks = list(map(_rank, axis))
        places = places.take(sorted(range(len(axis)), key=ranks.__getitem__), axis=number)
    return places.ravel()


class SeenLabels:
    """What one value's labels have done, over a scenario's runs."""

    def __init__(self, first: Labels) -> None:
        self.first = first
        self.have_moved = False
        self.have_changed = False  # to others, so that they cannot be matched

    def add(self, labels: Labels) -> None:
        if labels != self.first and not self.have_changed:
            self.have_moved = True
            self.have_changed = in_order(labels) != in_order(self.first)
