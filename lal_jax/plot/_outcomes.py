"""How the points of a search ended, against one or two of its axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import StrMethodFormatter

from lal_jax.plot._colours import colour_range
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import draw_star, line_with_gaps, top_of_bulk
from lal_jax.plot._scales import Column

SCORES = {"quantile": "held-out loss quantile", "mean": "mean held-out loss", "limit": "held-out limit"}

# Each ending's name and marker. Later ones are drawn over earlier ones.
_ENDINGS = {
    "dropped": ("dropped early", "v"),
    "stopped": ("stopped by patience", "s"),
    "finished": ("finished", "o"),
}


def is_search(value: object) -> bool:
    return hasattr(value, "outcomes") and hasattr(value, "_last_ranked")


def scale_scores(ax: Axes, scores: np.ndarray, top: float) -> None:
    """Make the upright axis logarithmic if the scores up to `top` span a factor of ten."""
    if 0 < 10 * scores[scores <= top].min(initial=np.inf) < top < np.inf:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def draw_outcomes(ax: Axes, search: Any, columns: list[Column], log: bool) -> Axes:
    """Draw the score that ranked each point, with a marker for how its training ended."""
    _, scores = search._last_ranked()
    endings = np.array(search.outcomes, object)
    has_finished = search.steps[search.index] >= max(search.scores)
    endings[search.index] = "finished" if has_finished else "stopped"
    scores = np.where(np.isin(endings, list(_ENDINGS)), scores, np.nan)

    x = columns[0].places
    if len(columns) == 1:
        heights = scores
        _draw_scores(ax, x, scores, endings)
        ax.set(ylabel=SCORES[search.by])
    else:
        heights = columns[1].places
        _draw_plane(ax, x, heights, scores, endings, SCORES[search.by])
        columns[1].label(ax, "y", log)
    columns[0].label(ax, "x", log)
    label = f"pick: ranked by its score of {scores[search.index]:.3g}; its limit is {float(search.limit):.3g}"
    draw_star(ax, x[search.index], heights[search.index], label)
    add_clear_legend(ax)
    return ax


def _draw_scores(ax: Axes, x: np.ndarray, scores: np.ndarray, endings: np.ndarray) -> None:
    top = top_of_bulk(scores)
    for ending, (name, marker) in _ENDINGS.items():
        own = endings == ending
        if own.any():
            look = {"color": "C1" if ending == "dropped" else "C0", "markersize": 7, "label": name}
            face = "none" if ending == "stopped" else look["color"]
            line_with_gaps(ax, x[own], scores[own], None, marker, top, markerfacecolor=face, **look)
    edge = ax.get_xaxis_transform()
    for ending, marker in (("diverged", "x"), ("failed", "+")):
        own = endings == ending
        if own.any():
            at_top = np.ones(own.sum())
            ax.plot(x[own], at_top, marker, color="C3", transform=edge, clip_on=False, label=ending)
    scale_scores(ax, scores, top)


def _draw_plane(
    ax: Axes, x: np.ndarray, y: np.ndarray, scores: np.ndarray, endings: np.ndarray, title: str
) -> None:
    norm, extend = colour_range(scores)
    has_score = np.isfinite(scores)
    if not has_score.all():
        ax.plot(x[~has_score], y[~has_score], "x", color="gray", zorder=0, label="no finite score")
    worst_first = np.argsort(-scores)  # where points coincide, the best one shows
    for ending, (name, marker) in _ENDINGS.items():
        own = worst_first[((endings == ending) & has_score)[worst_first]]
        if len(own):
            size = 40 if ending == "dropped" else 110
            ax.scatter(x[own], y[own], size, scores[own], marker=marker, norm=norm)
            ax.plot([], [], marker, color="gray", label=name)
    ax.figure.colorbar(ScalarMappable(norm), ax=ax, label=title, extend=extend)
