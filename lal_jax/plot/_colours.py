"""Colour bars: for more lines than a legend can tell apart, and for limits over a plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

from lal_jax.plot._marks import top_of_bulk
from lal_jax.plot._scales import Column

MOST_IN_A_LEGEND = 10  # matplotlib's own colours repeat after so many

# Viridis without its palest end, where a thin line is lost on white.
_SHADES = LinearSegmentedColormap.from_list(
    "lines", matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 64)), N=4096
)


def colour_by(ax: Axes, column: Column) -> list[Any]:
    """Draw a colour bar for a swept axis, and give the colour of each of its values."""
    shades = _SHADES.resampled(len(column.ticks)) if column.ticks else _SHADES
    norm = column.norm()
    bar = ax.figure.colorbar(ScalarMappable(norm, shades), ax=ax)
    column.label_bar(bar.ax.yaxis)
    return [tuple(colour) for colour in shades(norm(column.places))]


def colour_range(limits: np.ndarray) -> tuple[Normalize, str]:
    """A scale for the bulk of the limits, and the bar's `extend`, which shows if some lie above it."""
    finite = limits[np.isfinite(limits)]
    if not len(finite):
        return Normalize(), "neither"
    least, top = finite.min(), top_of_bulk(finite)
    kind = LogNorm if 0 < 10 * least < top else Normalize
    return kind(least, top), "max" if finite.max() > top else "neither"


def in_order(names: Sequence[str | None], unnamed: str) -> Column:
    """Lines along a colour bar, by their names or else by their numbers."""
    places = np.arange(len(names), dtype=float)
    if all(name is None for name in names):
        return Column(unnamed, places)
    return Column("", places, [name or "" for name in names])
