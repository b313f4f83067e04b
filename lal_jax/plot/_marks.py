"""What all pictures share."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from lal_jax.plot._text import draw_legend, name_line


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def one_label_each(labels: str | Sequence[str] | None, count: int) -> list[str | None]:
    if labels is None:
        return [None] * count
    names: list[str | None] = [labels] if isinstance(labels, str) else [str(label) for label in labels]
    if len(names) != count:
        raise ValueError(f"labels must name each of the {count} lines, but there are {len(names)}.")
    return names


def add_legend(ax: Axes) -> None:
    draw_legend(ax, [ax])


def top_of_bulk(values: np.ndarray) -> float:
    """The largest finite value, or the last before a gap that would flatten all those below it."""
    rising = np.sort(values[np.isfinite(values)]).astype(float)
    for below, above in itertools.pairwise(rising[max(len(rising) - 1, 2) // 2 :]):
        if above - rising[0] > 10 * (below - rising[0]) and above > 5 * abs(below) > 0:
            return float(below)
    return float(rising.max(initial=-np.inf))


def line_with_gaps(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    name: str | None,
    style: str = "o-",
    top: float = np.inf,
    **look: Any,
) -> None:
    """A line whose infinite and NaN values, and those above `top`, show at the top edge.

    `name` is drawn as typed. For a formula, pass `label=` instead.
    """
    beyond = np.isfinite(y) & (y > top)
    look.setdefault("markersize", 4)
    (line,) = ax.plot(x, np.where(np.isfinite(y) & ~beyond, y, np.nan), style, **look)
    name_line(line, name)
    bold: dict[str, Any] = {"markersize": 12, "markeredgewidth": 2}
    for gaps, marker, label, size in (
        (y == np.inf, "^", "infinite", {}),
        (np.isnan(y), "x", "NaN", {}),
        (beyond, "2", "off the scale", bold),
    ):
        if gaps.any():
            edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(x[gaps], np.ones(gaps.sum()), marker, color=line.get_color(), **edge, **size)
            ax.plot([], [], marker, color="gray", label=label, **size)


def mark_pick(ax: Axes, x: float, y: float, limit: float | None = None) -> None:
    """A star, with its limit in the legend. That is y, unless both axes are hyperparameters."""
    draw_star(ax, x, y, f"pick: limit {y if limit is None else limit:.3g}")


def draw_star(ax: Axes, x: float, y: float, label: str) -> None:
    ax.plot(x, y, "*", color="red", markeredgecolor="white", markersize=16, label=label, zorder=5)
