"""The scenarios' tallies as a study's table and values."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from lal_jax.studies._labels import Labels, entry_names, in_order
from lal_jax.studies._moments import Mean, Moments
from lal_jax.studies._quantities import Path, check_shapes, names_in_table
from lal_jax.studies._tally import Kept, Tally


class _Source(NamedTuple):
    """What a scenario's runs gave for an output: the value at a path, or one entry of it by label."""

    path: Path
    entry: int | None = None


class _Output(NamedTuple):
    """One array of a study's values: its shape in a run, and its source in each scenario that has one."""

    shape: tuple[int, ...]
    sources: dict[Tally, _Source]


def outputs_of(tallies: list[Tally]) -> dict[Path, _Output]:
    """A value whose labels change places is matched by them, and each label then names an output."""
    by_label = _paths_to_match_by_label(tallies)
    outputs: dict[Path, _Output] = {}

    def add(name: Path, shape: tuple[int, ...], tally: Tally, source: _Source) -> None:
        output = outputs.setdefault(name, _Output(shape, {}))
        check_shapes(name, {output.shape, shape})
        output.sources[tally] = source

    for tally in tallies:
        for path, moments in tally.moments.items():
            if path in by_label and path in tally.labels:
                for entry, labels in enumerate(entry_names(tally.labels[path].first)):
                    add(_labelled_path(path, labels), (), tally, _Source(path, entry))
            else:
                add(path, moments.shape, tally, _Source(path))

    for path in outputs:
        if any(path[:end] in outputs for end in range(len(path))):
            raise ValueError(
                f"trial must return one structure, but gave both a dict and a number on the way to {path}."
            )
    return outputs


def _paths_to_match_by_label(tallies: list[Tally]) -> set[Path]:
    moved, changed = set(), set()
    first_orders: dict[tuple[Path, Labels], Labels] = {}
    for tally in tallies:
        for path, seen in tally.labels.items():
            first_order = first_orders.setdefault((path, in_order(seen.first)), seen.first)
            if seen.have_changed:
                changed.add(path)
            elif seen.have_moved or seen.first != first_order:
                moved.add(path)
    return moved - changed


def _labelled_path(path: Path, labels: tuple[Any, ...]) -> Path:
    """As if the trial had returned a dict. A path has room for a method and a quantity."""
    names = (*path, *labels)
    if len(names) <= 2:
        return names
    return names[0], "_".join(map(str, names[1:]))


def rows_of(tallies: list[Tally], outputs: dict[Path, _Output], n_runs: int) -> dict[str, list[Any]]:
    """An array gives a quantity for each entry. A scenario in which every run raised has every row."""
    rows = []
    for tally in tallies:
        for path, output in outputs.items():
            if tally.moments and tally not in output.sources:
                continue
            mean, error, count = _mean_of(tally, output)
            for index in np.ndindex(output.shape):
                method, name = names_in_table(path, index)
                n_failed = n_runs - int(count[index])
                rows.append((tally.scenario, method, name, mean[index], error[index], n_failed))
    names = "scenario", "method", "quantity", "mean", "standard_error", "n_failed"
    return {name: [row[i] for row in rows] for i, name in enumerate(names)}


def _mean_of(tally: Tally, output: _Output) -> Mean:
    if tally not in output.sources:
        return Moments(output.shape).estimate()
    path, entry = output.sources[tally]
    if entry is None:
        return tally.moments[path].estimate()
    return Mean(*(field[entry] for field in tally.by_label[path].estimate()))


def values_of(tallies: list[Tally], outputs: dict[Path, _Output], n_runs: int) -> Any:
    """In the trial's structure."""
    nested: dict[Any, Any] = {}
    for path, output in outputs.items():
        whole = _empty_values(len(tallies), output, n_runs)
        for tally, source in output.sources.items():
            _move_values(tally.kept[source.path], source.entry, whole[tally.scenario])
        if not path:
            return whole
        if len(path) == 1:
            nested[path[0]] = whole
        else:
            nested.setdefault(path[0], {})[path[1]] = whole
    return nested


def _move_values(kept: list[Kept], entry: int | None, runs: np.ndarray) -> None:
    if entry is None:
        while kept:  # each is given up as it is copied, so that nothing is held twice
            span, column, _ = kept.pop()
            runs[span.start : span.stop] = column
        return
    for place, (span, column, labelling) in enumerate(kept):
        if labelling is not None:  # sorted once, for all of its entries
            column = labelling.sorted_by_label(column)
            kept[place] = Kept(span, column, None)
        runs[span.start : span.stop] = column.reshape(span.length, -1)[:, entry]


def _empty_values(n_scenarios: int, output: _Output, n_runs: int) -> np.ndarray:
    """With NaN if any run gave no value. Gaps among a scenario's runs always give float64."""
    dtypes = set()
    n_filled = []  # runs, for each scenario that has any
    for tally, source in output.sources.items():
        columns = [kept.column for kept in tally.kept[source.path]]
        dtypes |= {column.dtype for column in columns}
        n_filled.append(sum(map(len, columns)))

    shape = n_scenarios, n_runs, *output.shape
    dtype = np.result_type(*dtypes)
    if sum(n_filled) == math.prod(shape[:2]):
        return np.empty(shape, dtype)
    keeps_its_dtype = dtype.kind == "f" and set(n_filled) == {n_runs}
    return np.full(shape, np.nan, dtype if keeps_its_dtype else float)
