"""Which axis of a check's cells goes across, and which cells make each line."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree
from lal_jax._runs.grids import as_points, axis_names, rows_as_columns
from lal_jax.parallel import Cells
from lal_jax.plot._scales import Column, as_column, as_swept, name_and_values, number_texts


class Factor(NamedTuple):
    """An axis of the cells, with its value at each cell. That is NaN where an output lacks the axis."""

    column: Column
    is_of_grid: bool = False

    def length(self) -> int:
        places = self.column.places
        return len(np.unique(places[~np.isnan(places)]))

    def names(self) -> list[str]:
        """What this axis adds to the name of each cell's line."""
        joint = " = " if self.is_of_grid else " "
        names = [f"{self.column.name}{joint}{text}" for text in self.column.texts()]
        return np.where(np.isnan(self.column.places), "", names).tolist()


class Layout(NamedTuple):
    across: Column | None  # None stands for the target
    lines: list[np.ndarray]  # the cells of each
    names: list[str]
    key: Column | None  # each line's value, if the lines differ in one axis alone


def with_grid(cells: Cells, grid: PyTree) -> Cells:
    """The cells of a sweep of checks, whose points are the rows of `grid`."""
    if "point" not in cells.labels:
        raise ValueError("grid needs a sweep of checks along one axis, with a check for each point.")
    n_checks = cells.labels["point"].max() + 1
    length = as_points(rows_as_columns(grid), "grid").length
    if length != n_checks:
        raise ValueError(f"grid must have one point for each of the {n_checks} checks, got {length}.")
    return cells._replace(grid=grid)


def layout_of(cells: Cells, x: Any, n_labels: int | None) -> Layout:
    """`n_labels` is the number of lines that the user has named."""
    factors = _factors(cells)
    if isinstance(x, str):
        return _along(cells, factors, _named(cells, factors, x))
    if x is not None:
        return _along_values(cells, factors, x)

    methods = _methods(cells).places
    if _target_varies(cells, [methods]) or len(methods) == len(set(methods)):
        return _along_targets(cells, factors)
    first = _along(cells, factors, factors[0])
    if len(first.lines) == n_labels:
        return first
    return _along(cells, factors, max(factors, key=Factor.length))


def _indices(cells: Cells) -> list[Factor]:
    """The points' axes and then the entries', by number. A single cell is one point."""
    labels = {name: index for name, index in cells.labels.items() if name != "method"}
    labels = labels or {"point": np.zeros(len(cells.target))}
    return [Factor(Column(name, np.where(index < 0, np.nan, index))) for name, index in labels.items()]


def _factors(cells: Cells) -> list[Factor]:
    """As `_indices`, with the axes of a study's grid in place of its points."""
    indices = _indices(cells)
    if cells.grid is None:
        return indices
    grid = rows_as_columns(cells.grid)
    columns = [as_column(name, grid[name]) for name in axis_names(grid)]
    columns = [column for column in columns if column.places.ndim == 1]
    points = cells.labels["point"]
    distinct = set(zip(*(column.places.tolist() for column in columns), strict=True))
    axes = [Factor(column.take(points), is_of_grid=True) for column in columns]
    # The points keep their numbers if the axes do not tell them apart.
    return axes + (indices[1:] if len(distinct) > points.max() else indices)


def _methods(cells: Cells) -> Column:
    names = [str(name) for name in cells.labels.get("method", [""] * len(cells.target))]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return Column("method", np.array([numbers[name] for name in names]), list(numbers))


def _named(cells: Cells, factors: list[Factor], name: str) -> Factor:
    for factor in factors:
        if factor.column.name == name:
            return factor
    names = [factor.column.name for factor in factors]
    advice = _advice_of_grid(cells)
    raise ValueError(f"x must name one of the check's axes, {names}, or hold values; got {name!r}.{advice}")


def _advice_of_grid(cells: Cells) -> str:
    if cells.grid is not None or "point" not in cells.labels:
        return ""
    return " For a sweep over a grid, pass it as grid=, and the name of one of its axes as x."


def _has_same_values(given: Column, axis: Column) -> bool:
    """In any order, and to the digits of float32."""
    if given.ticks or axis.ticks:
        return set(given.texts()) == set(axis.texts())
    ours, theirs = np.unique(given.places), np.unique(axis.places)
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=0)


def _along_values(cells: Cells, factors: list[Factor], x: Any) -> Layout:
    """Put the values along the first axis of their length. A study's points, which have values, come last."""
    values, indices = as_swept(x, "x", ""), _indices(cells)
    for factor in factors:
        if factor.is_of_grid and factor.column.name == values.name:
            if not _has_same_values(values, factor.column):
                raise ValueError(
                    f"x names the grid's axis {values.name!r}, but holds other values. "
                    f"Pass x={values.name!r} for that axis, or give the values another name."
                )
            return _along(cells, factors, factor)
    if cells.grid is not None:
        indices = indices[1:] + indices[:1]
    fitting = [factor.column for factor in indices if factor.length() == len(values.places)]
    if not fitting:
        lengths = " or ".join(f"{factor.length()} ({factor.column.name})" for factor in indices)
        raise ValueError(
            f"x must have one value for each place along an axis: {lengths}; got {len(values.places)}."
            f"{_advice_of_grid(cells)}"
        )

    index = fitting[0]
    has_axis = ~np.isnan(index.places)
    for cells_of_method in _groups([_methods(cells).places], np.flatnonzero(has_axis)):
        if (length := int(index.places[cells_of_method].max()) + 1) != len(values.places):
            raise ValueError(f"x has {len(values.places)} values, but a method has only {length} entries.")
    places = np.full(len(has_axis), np.nan)
    places[has_axis] = values.places[index.places[has_axis].astype(int)]
    name, _ = name_and_values(x, "x", "swept value")

    replaces_grid = index.name == "point"
    if replaces_grid and len(np.unique(values.places)) < len(values.places):
        advice = _advice_of_grid(cells) or " For a line at each setting of the other axes, name an axis as x."
        inputs.warn(f"x repeats values, so one line joins points that differ in something else.{advice}")
    others = [f for f in factors if f.column.name != index.name or f.is_of_grid]
    others = [f for f in others if not (replaces_grid and f.is_of_grid)]
    return _lines(cells, Column(name, places, values.ticks), others)


def _along(cells: Cells, factors: list[Factor], across: Factor) -> Layout:
    return _lines(cells, across.column, [factor for factor in factors if factor is not across])


def _along_targets(cells: Cells, factors: list[Factor]) -> Layout:
    """A line runs over all axes along which the target varies."""
    methods = _methods(cells).places
    others = []
    for factor in factors:
        rest = [other.column.places for other in factors if other is not factor]
        if not _target_varies(cells, [methods, *rest]):
            others.append(factor)
    return _lines(cells, None, others)


def _target_varies(cells: Cells, keys: list[np.ndarray]) -> bool:
    """Whether cells that agree in the keys differ in their targets."""
    return any(np.ptp(cells.target[own]) > 0 for own in _groups(keys, np.arange(len(cells.target))))


def _groups(keys: list[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
    """The rows that agree in all keys, in the order of the keys."""
    table = np.nan_to_num(np.column_stack(keys)[rows].astype(float), nan=-np.inf)
    distinct, groups = np.unique(table, axis=0, return_inverse=True)
    return [rows[groups.ravel() == group] for group in range(len(distinct))]


def _lines(cells: Cells, across: Column | None, others: list[Factor]) -> Layout:
    methods = _methods(cells)
    others = [factor for factor in others if factor.length() > 1]
    keys = [methods.places, *(factor.column.places for factor in others)]
    lines = _groups(keys, np.arange(len(cells.target)))
    firsts = np.array([line[0] for line in lines])
    of_lines = [factor._replace(column=factor.column.take(firsts)) for factor in others]

    of_methods = methods.take(firsts).texts()
    of_targets = [""] * len(lines) if across is None else _names_of_targets(cells, lines)
    names = _joined(of_methods, *(factor.names() for factor in of_lines), of_targets)
    without_numbers = _joined(of_methods, *(f.names() for f in of_lines if f.is_of_grid), of_targets)
    if any(of_targets) and len(set(without_numbers)) == len(lines):
        names = without_numbers
    has_key = len(of_lines) == 1 and not methods.places.any() and np.isfinite(of_lines[0].column.places).all()
    has_key = has_key and not any(of_targets)
    return Layout(across, lines, names, of_lines[0].column if has_key else None)


def _names_of_targets(cells: Cells, lines: list[np.ndarray]) -> list[str]:
    """Empty, unless each line has one target and the lines differ in it."""
    targets = np.array([cells.target[line[0]] for line in lines], float)
    if np.ptp(targets) == 0 or any(np.ptp(cells.target[line]) > 0 for line in lines):
        return [""] * len(lines)
    return [f"target {percent}%" for percent in number_texts(100 * targets)]


def _joined(*parts: list[str]) -> list[str]:
    return [", ".join(filter(None, own)) for own in zip(*parts, strict=True)]
