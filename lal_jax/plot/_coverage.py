"""The picture of a coverage check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core.inputs import PyTree
from lal_jax.parallel import Cells, CoverageCheck
from lal_jax.plot._cell_lines import layout_of, with_grid
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by, in_order
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new, one_label_each
from lal_jax.plot._text import name_line

_MOST_WITH_BARS = 15  # places along a line
# Open shapes, so that lines which coincide all show. Triangles and squares are for verdicts.
_MARKERS = "oDx+p12*34"
_TARGET: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "nominal"}


class _Line(NamedTuple):
    places: np.ndarray  # rising
    cells: np.ndarray


def coverage(
    check: CoverageCheck,
    *,
    x: Any = None,
    grid: PyTree = None,
    labels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed coverage with its intervals. A valid method reaches the dashed line.

    One axis of the check goes across, such as 50 penalties. Each method, and each setting of the other axes,
    has a line. The tolerance is shaded. Cells that are too low or too high, or had failed runs, are marked.

    Args:
        check: From `lal.check_coverage`, a sweep of it, or `Study.check`.
        x: What goes across: the name of an axis of the grid, or values. These go along the first axis
            of their length, and in a study the trial's own axes come first. A named Series, or a dict such as
            `{"penalty": penalties}`, also names the axis. By default it is the target if that varies, and
            otherwise the longest axis, or the first if `labels` fits that.
        grid: The points of a sweep of checks, as `check.table` takes them. A study's check has its own.
        labels: Names the lines.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(check, CoverageCheck):
        raise TypeError(
            f"check must come from lal.check_coverage or Study.check, got a {type(check).__name__}."
        )
    cells = check._cells() if grid is None else with_grid(check._cells(), grid)
    if labels is not None:
        labels = [labels] if isinstance(labels, str) else list(labels)
    layout = layout_of(cells, x, None if labels is None else len(labels))
    if labels is None:
        has_empty_name = isinstance(check.coverage, Mapping) and "" in check.coverage
        unnamed = None if has_empty_name else "observed"
        names = [name or unnamed for name in layout.names]
    else:
        names = one_label_each(labels, len(layout.lines))
    places = cells.target if layout.across is None else layout.across.places
    lines = [_as_line(places, own) for own in layout.lines]

    ax = axes_or_new(ax)
    colours = [None] * len(lines)
    if len(lines) > MOST_IN_A_LEGEND:
        key = layout.key if labels is None else None
        colours = colour_by(ax, key or in_order(names, "line"))
        names = [None] * len(lines)
    has_categories = layout.across is not None and bool(layout.across.ticks)
    for number, (line, name, colour) in enumerate(zip(lines, names, colours, strict=True)):
        look = {"color": colour, **_marker(number, len(lines))}
        points = _points(cells, line, has_categories)
        _draw_line(ax, points, name, look, opacity=min(0.25, 0.5 / len(lines)))

    if layout.across is None:
        start = cells.target.min()
        ax.axline((start, start), slope=1, **_TARGET)
        ax.set(xlabel=r"nominal coverage, $1 - \alpha$")
        ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    else:
        layout.across.label(ax, "x")
        _draw_targets(ax, cells, lines)
    if check.tolerance is not None:
        _shade_tolerance(ax, check, cells, lines)
    _mark_verdicts(ax, cells, lines)
    _mark_empty_cells(ax, cells, lines)
    ax.set(ylabel="observed coverage")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_clear_legend(ax)
    return ax


def _as_line(places: np.ndarray, own: np.ndarray) -> _Line:
    if len(own) == 1 and np.isnan(places[own[0]]):  # a method without the axis is level across it
        return _Line(np.array([np.nanmin(places), np.nanmax(places)]), np.repeat(own, 2))
    rising = own[np.argsort(places[own], kind="stable")]
    return _Line(places[rising], rising)


def _marker(number: int, n_lines: int) -> dict[str, Any]:
    if not 1 < n_lines <= MOST_IN_A_LEGEND:
        return {"marker": "o", "markersize": 3}
    return {"marker": _MARKERS[number], "markersize": 7, "markerfacecolor": "none", "linewidth": 1}


def _points(cells: Cells, line: _Line, has_categories: bool) -> np.ndarray:
    """Places, coverages and the intervals' ends, with NaN where a cell is empty or a category was not run."""
    heights = np.stack([cells.coverage, cells.low, cells.high])[:, line.cells]
    heights[:, np.isnan(heights[0])] = np.nan
    points = np.vstack([line.places, heights])
    if not has_categories:
        return points
    skips = (np.diff(line.places) > 1) & (np.diff(line.cells) != 0)  # a level line repeats its one cell
    return np.insert(points, np.flatnonzero(skips) + 1, np.nan, axis=1)


def _draw_line(ax: Axes, points: np.ndarray, name: str | None, look: dict[str, Any], opacity: float) -> None:
    places, shares, low, high = points
    (drawn,) = ax.plot(places, shares, **look)
    name_line(drawn, name)
    ax.fill_between(places, low, high, color=drawn.get_color(), alpha=opacity, linewidth=0)
    if len(places) <= _MOST_WITH_BARS or np.isnan(places).any():  # a cell between two gaps has no band
        ax.vlines(places, low, high, color=drawn.get_color(), linewidth=1, alpha=min(1, 4 * opacity))


def _each_once(lines: list[_Line], *heights: np.ndarray) -> list[np.ndarray]:
    """The distinct lines of places and heights, so that none is drawn over its copy."""
    stacks = [np.stack([line.places, *(height[line.cells] for height in heights)]) for line in lines]
    if all(np.ptp(height) == 0 for height in heights):
        return [np.unique(np.hstack(stacks), axis=1)]
    return list({stack.tobytes(): stack for stack in stacks}.values())


def _draw_targets(ax: Axes, cells: Cells, lines: list[_Line]) -> None:
    for places, targets in _each_once(lines, cells.target):
        if len(places) == 1:
            ax.axhline(targets[0], **_TARGET)
        else:
            ax.plot(places, targets, **_TARGET)


def _shade_tolerance(ax: Axes, check: CoverageCheck, cells: Cells, lines: list[_Line]) -> None:
    of_points = np.ravel(check.tolerance)  # a sweep of checks has one for each
    tolerances = np.repeat(of_points, len(cells.target) // len(of_points))
    floors = cells.target - tolerances
    ceilings = cells.target if check.too_high is None else np.minimum(cells.target + tolerances, 1)
    look: dict[str, Any] = {
        "color": "black",
        "alpha": 0.08,
        "linewidth": 0,
        "zorder": 0,
        "label": "tolerance",
    }
    for places, low, high in _each_once(lines, floors, ceilings):
        if len(places) == 1:
            ax.axhspan(low[0], high[0], **look)
        else:
            ax.fill_between(places, low, high, **look)


def _mark_verdicts(ax: Axes, cells: Cells, lines: list[_Line]) -> None:
    places = np.concatenate([line.places for line in lines])
    drawn = np.concatenate([line.cells for line in lines])
    marks = {
        "too low": (cells.verdict == "too low", "v", "red"),
        "too high": (cells.verdict == "too high", "^", "black"),
        "some runs failed": ((cells.n_failed > 0) & ~np.isnan(cells.coverage), "s", "gray"),
    }
    for label, (is_marked, marker, colour) in marks.items():
        own = is_marked[drawn]
        if own.any():
            look: dict[str, Any] = {
                "facecolors": "none",
                "edgecolors": colour,
                "linewidths": 0.8,
                "zorder": 5,
            }
            ax.scatter(places[own], cells.coverage[drawn[own]], 40, marker=marker, label=label, **look)


def _mark_empty_cells(ax: Axes, cells: Cells, lines: list[_Line]) -> None:
    """At the bottom edge, since they have no coverage."""
    places = np.concatenate([line.places[np.isnan(cells.coverage[line.cells])] for line in lines])
    if len(places):
        edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(
            places, np.zeros(len(places)), "X", color="red", markersize=8, label="all runs failed", **edge
        )
