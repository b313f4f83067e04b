"""A legend that keeps clear of the data."""

from __future__ import annotations

from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.transforms import Bbox, ScaledTranslation

from lal_jax.plot._text import draw_legend

_POINTS_PER_LETTER, _POINTS_PER_HANDLE = 4.6, 40
_INSIDE: tuple[Any, ...] = (
    "best",
    "upper right",
    "upper left",
    "lower left",
    "lower right",
    "upper center",
    "center right",
)


def add_clear_legend(ax: Axes) -> None:
    """Draw the legend inside the axes if there is room, and otherwise below them.

    Only a figure that lays itself out makes room below. Under TeX, measuring text would run it too early.
    """
    draw_legend(ax, [ax])
    legend, figure = ax.get_legend(), ax.figure.figure
    if legend is None or figure.get_layout_engine() is None or matplotlib.rcParams["text.usetex"]:
        return
    ax.get_xlim()  # settles any pending autoscaling
    for place in _INSIDE:
        legend.set_loc(place)
        if not _covers_data(ax, legend.get_window_extent().padded(3)):
            return
    letters = max(len(text.get_text()) for text in legend.get_texts())
    width = 72 * ax.bbox.width / figure.dpi
    n_columns = max(1, int(width // (_POINTS_PER_HANDLE + _POINTS_PER_LETTER * letters)))
    ticks_and_label = ax.xaxis.get_tightbbox() or ax.bbox
    depth = (ax.bbox.y0 - ticks_and_label.y0) / figure.dpi
    below = ax.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans)
    outside: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    draw_legend(ax, [ax], ncols=n_columns, frameon=False, **outside)


def _covers_data(ax: Axes, box: Bbox) -> bool:
    """Guides, which cross the whole picture, do not count."""
    if ax.images or any(box.overlaps(bar.get_window_extent()) for bar in ax.patches):
        return True
    lines = [line for line in ax.lines if line.get_transform() is ax.transData and len(line.get_path())]
    at_an_edge = [line for line in ax.lines if not line.get_clip_on()]
    if any(
        box.padded(6).count_contains(line.get_transform().transform(line.get_xydata())) for line in at_an_edge
    ):
        return True
    paths = [line.get_path() for line in lines]
    for collection in ax.collections:
        if isinstance(collection, PathCollection):
            if box.count_contains(collection.get_offset_transform().transform(collection.get_offsets())):
                return True
        elif collection.get_transform() is ax.transData:
            paths += collection.get_paths()
    return any(ax.transData.transform_path(path).intersects_bbox(box, filled=False) for path in paths)
