"""Limits against one or two hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike, PyTree
from lal_jax._core.ranks import Selection
from lal_jax._runs.grids import axis_names, rows_as_columns
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by, colour_range, in_order
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import (
    axes_or_new,
    line_with_gaps,
    mark_pick,
    one_label_each,
    top_of_bulk,
)
from lal_jax.plot._outcomes import draw_outcomes, is_search
from lal_jax.plot._scales import Column, as_column, name_and_values

_MOST_CELLS = 64  # along one side of a heat map


def sweep(
    values: PyTree,
    limits: ArrayLike | Selection | None = None,
    *,
    beta: npt.ArrayLike | None = None,
    labels: str | Sequence[str] | None = None,
    log: bool = True,
    by: str | Sequence[str] | None = None,
    pick: npt.ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw limits against a hyperparameter's values as lines, or against one or two axes of a grid.

    Infinite and NaN limits are marked at the top edge, as are a few that lie far above the rest.

    For a search it draws the score that ranked each point, and marks the winner. Points that ended early have
    their own marks, since their scores come from less training.

    Args:
        values: One hyperparameter's values, a whole grid, or a `Search` from `lal.tune`. A named Series, or a
            dict such as `{"penalty": penalties}`, also names the axis.
        limits: `(points,)`, `(points, lines)`, or a `Selection`, whose pick is then marked.
            A search takes none.
        beta: Names the lines by their beta.
        labels: Names them in any other way.
        log: Whether an axis is logarithmic, if all its values are positive. With a 0 among them, it
            is so if that spaces them more evenly.
        by: One axis of a grid gives scattered points. Two give a heat map of the least limit in each cell, or
            coloured points for a random search. A `Search` needs it only if more than two axes vary.
        pick: Any index to mark.
        ax: The axes to draw on. By default, a new figure's.
    """
    if is_search(values):
        search: Any = values
        unused = {"limits": limits, "beta": beta, "labels": labels, "pick": pick}
        if given := [name for name, value in unused.items() if value is not None]:
            raise TypeError(f"A search has its own scores and winner, so leave out {' and '.join(given)}.")
        columns = _columns_of_search(rows_as_columns(search.grid), by)
        return draw_outcomes(axes_or_new(ax), search, columns, log)
    if limits is None:
        raise TypeError("limits is missing. Only a Search, from lal.tune, can be drawn without them.")
    leading: tuple[int, ...] = ()
    values = rows_as_columns(values)
    if isinstance(limits, Selection):
        pick = limits.index if pick is None else pick
        leading = np.shape(limits.limits)[: np.ndim(limits.limits) - np.ndim(limits.index)]
        limits = np.reshape(limits.limits, (-1, *np.shape(limits.index)))
    inputs.check_leaves_aligned({"values": values, "limits": limits})
    limits, columns = np.asarray(inputs.as_array(limits, "limits"), float), _columns(values, by)
    if len(leading) > 1:  # as from `group`, whose order is not the flat grid's
        if len(columns[0].places) != leading[0]:
            raise ValueError(
                f"limits has the leading axes {leading}, so values must have {leading[0]} rows, as `group` "
                f"gives them."
            )
        columns = [
            column._replace(places=np.repeat(column.places, math.prod(leading[1:]))) for column in columns
        ]
    for column in columns:
        if column.places.ndim != 1 or limits.ndim not in (1, 2) or len(limits) != len(column.places):
            raise ValueError(
                f"limits must have one row for each of values; got shapes {limits.shape} and "
                f"{column.places.shape}."
            )
    lines, ax = limits.reshape(len(limits), -1).T, axes_or_new(ax)
    picks = [] if pick is None else np.broadcast_to(np.ravel(pick), len(lines)).tolist()
    if len(columns) == 2:
        if len(lines) != 1:
            raise ValueError(f"Two axes take one limit for each point, got shape {limits.shape}.")
        _draw_plane(ax, columns[0], columns[1], lines[0], picks, log)
    else:
        x = columns[0].places
        is_one_axis = not _is_grid(values) or len(axis_names(values)) == 1
        _draw_lines(ax, x, lines, labels, beta, "o-" if is_one_axis else "o")
        for line, index in zip(lines, picks, strict=False):
            mark_pick(ax, x[index], line[index])
        columns[0].label(ax, "x", log)
        ax.set(ylabel="limit")
    add_clear_legend(ax)
    return ax


def _draw_lines(
    ax: Axes,
    x: np.ndarray,
    lines: np.ndarray,
    labels: str | Sequence[str] | None,
    beta: npt.ArrayLike | None,
    style: str,
) -> None:
    betas = None if labels is not None or beta is None else np.ravel(beta)
    names = one_label_each(labels, len(lines))
    formulas = one_label_each(None if betas is None else [rf"$\beta$ = {b:g}" for b in betas], len(lines))
    colours = [None] * len(lines)
    if len(lines) > MOST_IN_A_LEGEND:
        colours = colour_by(ax, in_order(names, "line") if betas is None else Column("beta", betas))
        names = formulas = [None] * len(lines)
    top = max(map(top_of_bulk, lines), default=np.inf)
    order = np.argsort(x)
    for line, name, formula, colour in zip(lines, names, formulas, colours, strict=True):
        line_with_gaps(ax, x[order], line[order], name, style, top, label=formula, color=colour)


def _columns_of_search(grid: Any, by: str | Sequence[str] | None) -> list[Column]:
    """By default, the axes on which the points differ."""
    if by is None and _is_grid(grid):
        names = axis_names(grid)
        varied = [name for name in names if len(np.unique(as_column(name, grid[name]).places)) > 1]
        if len(varied) > 2:
            raise ValueError(f"The search varies {varied}. Name one or two of them with by.")
        by = varied or names[:1]
    columns = _columns(grid, by)
    if any(column.places.ndim != 1 for column in columns):
        raise ValueError("An axis of the search holds an array for each point. Name another with by.")
    return columns


def _is_grid(values: object) -> bool:
    return isinstance(values, Mapping) or inputs.is_frame(values)


def _columns(values: Any, by: str | Sequence[str] | None) -> list[Column]:
    if not _is_grid(values):
        if by is not None:
            raise TypeError("by names axes of a grid, but values is a single axis. Pass the whole grid.")
        return [as_column(*name_and_values(values, "values", "hyperparameter"))]
    axes = list(getattr(values, "columns", values))
    names = axes if by is None else [by] if isinstance(by, str) else list(by)
    if len(names) not in (1, 2) or not set(names) <= set(axes):
        raise ValueError(f"by must name one or two of the grid's axes, {axes}; got {by!r}.")
    return [as_column(name, values[name]) for name in names]


def _draw_plane(ax: Axes, x: Column, y: Column, limits: np.ndarray, picks: list[int], log: bool) -> None:
    finite, across, up = np.isfinite(limits), x.as_cells(), y.as_cells()
    shape = up.places.max() + 1, across.places.max() + 1
    norm, extend = colour_range(limits)
    colours: Any
    if (
        max(shape) <= _MOST_CELLS
        and len(set(zip(up.places, across.places, strict=True))) == shape[0] * shape[1]
    ):
        x, y, least = across, up, np.full(shape, np.nan)
        np.fmin.at(least, (y.places, x.places), np.where(finite, limits, np.nan))
        colours = ax.imshow(least, norm=norm, origin="lower", aspect="auto")
        missing = np.isnan(least[y.places, x.places])
    else:
        colours = ax.scatter(x.places[finite], y.places[finite], c=limits[finite], norm=norm)
        missing = ~finite
    if missing.any():
        ax.plot(x.places[missing], y.places[missing], "x", color="gray", label="infinite or NaN")
    for index in picks:
        mark_pick(ax, x.places[index], y.places[index], limits[index])
    x.label(ax, "x", log)
    y.label(ax, "y", log)
    ax.figure.colorbar(colours, ax=ax, label="limit", extend=extend)
