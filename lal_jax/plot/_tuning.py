"""The race between the points of a search."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lal_jax._runs import grids
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new, line_with_gaps, mark_pick, top_of_bulk
from lal_jax.plot._outcomes import SCORES, is_search, scale_scores

_COLOURS = ("tab:red", "tab:blue", "tab:green", "tab:purple", "tab:orange", "tab:cyan")
_MOST_NUMBERED, _MOST_MARKED = 40, 12
_NUMBER_SIZE = 7  # in points


def tuning(best: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each point's scores, as far as it got. A point that diverged ends at the top edge.

    The legend names the six best points. In a search of up to 40, the others end in their rows of the grid,
    where there is room.

    Args:
        best: From `lal.tune`.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not is_search(best):
        raise TypeError(f"best must come from lal.tune, got a {type(best).__name__}.")
    ax, (stops, scores), rungs = axes_or_new(ax), best._by_step(), list(best.scores)
    winning_step = best.best_step or rungs[-1]
    winning_score = scores[best.index, np.searchsorted(stops, winning_step)]
    top = max(top_of_bulk(np.fmin.reduce(scores, axis=1)), np.nanmax(scores[best.index]))
    style = "o-" if len(stops) <= _MOST_MARKED else "-"

    ranked, names = _from_best_to_worst(best), _names(best.grid)
    ends = {}
    for place, row in enumerate(ranked):
        reached = stops <= best.steps[row]
        own = stops[reached], scores[row, reached]
        if place < len(_COLOURS):
            look: dict[str, Any] = {"color": _COLOURS[place], "linewidth": 1.5, "zorder": 4 - place / 10}
            line_with_gaps(ax, *own, f"{row}: {names[row]}", style, top, **look)
            continue
        others = f"others: {len(ranked) - len(_COLOURS):,}"
        line_with_gaps(ax, *own, others, style, top, color="silver", linewidth=0.8)
        if len(ranked) <= _MOST_NUMBERED and own[1][-1] <= top:
            ends[row] = own[0][-1], own[1][-1]
    mark_pick(ax, winning_step, winning_score, float(best.limit))

    ticks = np.unique(np.minimum(rungs, best.steps.max()))
    ax.set_xticks(ticks, [f"{stop:,}\n{(best.steps >= stop).sum():,} in" for stop in ticks])
    ax.set(xlabel="step", ylabel=SCORES[best.by])
    scale_scores(ax, scores, top)
    _number_ends(ax, ends)
    add_clear_legend(ax)
    return ax


def _number_ends(ax: Axes, ends: dict[int, tuple[float, float]]) -> None:
    """Write each row at its line's end, unless that would touch the number of a better point."""
    ax.get_xlim()  # settles any pending autoscaling
    room = np.array([2.0, 1.3]) * _NUMBER_SIZE * ax.figure.dpi / 72
    taken: list[np.ndarray] = []
    for row, end in ends.items():
        pixel = ax.transData.transform(end)
        if not any((np.abs(pixel - other) < room).all() for other in taken):
            taken.append(pixel)
            ax.annotate(
                str(row),
                end,
                (3, 0),
                textcoords="offset points",
                va="center",
                color="gray",
                size=_NUMBER_SIZE,
            )


def _from_best_to_worst(best: Any) -> list[int]:
    """The points that were evaluated, by the score that ranked them."""
    _, scores = best._last_ranked()
    rows = np.lexsort((scores, np.arange(len(scores)) != best.index))
    return [row for row in rows.tolist() if best.steps[row] > 0]


def _names(grid: Any) -> list[str]:
    """Each point by the axes on which the points differ."""
    points = grids.as_points(grid, "grid", narrow=False)
    typed = [points.typed(row) for row in range(points.length)]
    if not isinstance(typed[0], dict):
        return list(map(_brief, typed))
    texts = [{axis: _brief(value) for axis, value in point.items()} for point in typed]
    varied = {axis for text in texts for axis in text if text[axis] != texts[0].get(axis)}
    return [", ".join(f"{axis} {value}" for axis, value in text.items() if axis in varied) for text in texts]


def _brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return value if isinstance(value, str) else grids.brief(value)
