"""The picture of a coverage check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax.parallel import Cells, CoverageCheck
from lal_jax.plot._cell_lines import layout_of
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by, in_order
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new, one_label_each
from lal_jax.plot._text import name_line

_MOST_WITH_BARS = 15  # places along a line
_TARGET: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "nominal"}


class _Line(NamedTuple):
    places: np.ndarray  # rising
    cells: np.ndarray


def coverage(
    check: CoverageCheck,
    *,
    x: Any = None,
    labels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed coverage with its intervals. A valid method reaches the dashed line.

    One axis of the check goes across, such as 50 penalties. Each method, and each setting of the other axes,
    has a line. The tolerance is shaded. Cells that are too low or too high, or had failed runs, are marked.

    Args:
        check: From `lal.check_coverage`, a sweep of it, or `Study.check`.
        x: What goes across: the name of an axis of a study's grid, or values. These go along the first axis
            of their length, and in a study the trial's own axes come first. A named Series, or a dict such as
            `{"penalty": penalties}`, also names the axis. By default it is the target if that varies, and
            otherwise the longest axis, or the first if `labels` fits that.
        labels: Names the lines.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(check, CoverageCheck):
        raise TypeError(
            f"check must come from lal.check_coverage or Study.check, got a {type(check).__name__}."
        )
    cells = check._cells()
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
    for line, name, colour in zip(lines, names, colours, strict=True):
        _draw_line(ax, cells, line, name, colour, opacity=min(0.25, 0.5 / len(lines)))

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
    ax.set(ylabel="observed coverage")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_clear_legend(ax)
    return ax


def _as_line(places: np.ndarray, own: np.ndarray) -> _Line:
    if len(own) == 1 and np.isnan(places[own[0]]):  # a method without the axis is level across it
        return _Line(np.array([np.nanmin(places), np.nanmax(places)]), np.repeat(own, 2))
    rising = own[np.argsort(places[own], kind="stable")]
    return _Line(places[rising], rising)


def _draw_line(ax: Axes, cells: Cells, line: _Line, name: str | None, colour: Any, opacity: float) -> None:
    (drawn,) = ax.plot(line.places, cells.coverage[line.cells], "o-", markersize=3, color=colour)
    name_line(drawn, name)
    low, high = cells.low[line.cells], cells.high[line.cells]
    ax.fill_between(line.places, low, high, color=drawn.get_color(), alpha=opacity, linewidth=0)
    if len(line.places) <= _MOST_WITH_BARS:
        ax.vlines(line.places, low, high, color=drawn.get_color(), linewidth=1, alpha=min(1, 4 * opacity))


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
        "some runs failed": (cells.n_failed > 0, "s", "gray"),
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
