"""A study's means against one of its axes."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from lal_jax._runs.grids import axis_names
from lal_jax.plot._marks import line_with_gaps
from lal_jax.plot._scales import as_column
from lal_jax.plot._text import as_typed, draw_legend

_MOST_PANELS = 64


def study(study: Any, quantity: Hashable, *, x: str, target: float | None = None, ax: Any = None) -> Any:
    """Draw a quantity's mean against one axis, with a line for each method and panels for other axes.

    The bars reach 1.96 Monte Carlo errors to either side. Methods stand slightly apart, so that none hides
    another.

    Args:
        study: From `lal.study`.
        quantity: Its name, as in the study's table.
        x: The axis of the grid to draw against.
        target: Where to draw a dashed line, such as the promised coverage.
        ax: Axes to draw on, one for each panel. By default, a new figure's.

    Returns:
        The axes, or an array of them for several panels.
    """
    if not hasattr(study, "failures"):
        raise TypeError(f"study must come from lal.study, got a {type(study).__name__}.")
    table, names = study._rows, axis_names(study.grid)
    if quantity not in table["quantity"]:
        raise _not_in_table(study, quantity)
    if x not in names:
        raise ValueError(f"x must name one of the grid's axes, {names}; got {x!r}.")
    rows = [row for row, name in enumerate(table["quantity"]) if name == quantity]
    scenarios, means, errors = (
        np.array(table[name])[rows] for name in ("scenario", "mean", "standard_error")
    )
    columns = {name: as_column(name, study.grid[name]) for name in names}
    across, methods = columns.pop(x), np.array([str(table["method"][row]) for row in rows])
    if "method" in columns and not any(methods):
        methods = np.array(columns.pop("method").texts())[scenarios]
    settings = [
        [f"{name} = {text}" for text in column.texts()]
        for name, column in columns.items()
        if np.ptp(column.places)
    ]
    titles = np.array([", ".join(own[scenario] for own in settings) for scenario in scenarios])
    panels, lines = list(dict.fromkeys(titles)), list(dict.fromkeys(methods))
    axes = _panels(ax, len(panels), len(set(settings[-1])) if len(settings) > 1 else 4)

    for panel, title in zip(axes.flat, panels, strict=False):
        across.label(panel, "x")
        for number, method in enumerate(lines):
            own = np.flatnonzero((titles == title) & (methods == method))
            own = own[np.argsort(across.places[scenarios[own]])]
            shift = (number - (len(lines) - 1) / 2) / 100
            places = _dodged(panel, across.places, shift)[scenarios[own]]
            colour = f"C{number}"
            line_with_gaps(panel, places, means[own], method, "os^vDP"[number % 6] + "-", color=colour)
            bars = np.isfinite(errors[own])
            panel.errorbar(places[bars], means[own][bars], 1.96 * errors[own][bars], fmt="none", color=colour)
        if target is not None:
            panel.axhline(target, color="black", linestyle="--", linewidth=1, label="target")
        panel.set_title(as_typed(title), fontsize="medium")
    for panel in axes[:, 0]:
        panel.set(ylabel=as_typed(quantity))
    if ax is None:
        draw_legend(axes[0, 0].figure, axes.flat, names_first=True, loc="outside right center")
    else:
        draw_legend(axes[0, 0], axes.flat, names_first=True)
    return axes.item() if axes.size == 1 else axes.squeeze()


def _not_in_table(study: Any, quantity: Hashable) -> ValueError:
    outputs = study._outputs()
    for output in outputs.find(quantity).values():
        for _, first_entry in output.table_names():
            return ValueError(
                f"{quantity!r} is an array of shape {output.shape}. Name one entry, such as {first_entry!r}. "
                f"If it holds booleans, lal.plot.coverage(study.check({quantity!r}, ...)) draws them all."
            )
    return ValueError(f"quantity must be one of {outputs.quantities()}, got {quantity!r}.")


def _dodged(panel: Axes, places: np.ndarray, share: float) -> np.ndarray:
    """Moved by a share of their range, as it is drawn."""
    if share == 0:
        return places
    scale = panel.xaxis.get_transform()
    drawn = scale.transform(places)
    return scale.inverted().transform(drawn + share * np.ptp(drawn[np.isfinite(drawn)]))


def _panels(ax: Axes | np.ndarray | None, count: int, width: int) -> np.ndarray:
    if ax is not None:
        if np.size(np.asarray(ax)) != count:
            raise ValueError(f"ax must hold {count} axes, one for each panel; got {np.size(np.asarray(ax))}.")
        return np.atleast_2d(np.asarray(ax))
    if count > _MOST_PANELS:
        raise ValueError(
            f"The other axes give {count:,} panels, and at most {_MOST_PANELS} fit. Plot study.table()."
        )
    width = min(width, count)
    height = math.ceil(count / width)
    size = 2 + 3 * max(width, 1.5), 0.6 + 2.8 * height
    axes = plt.subplots(height, width, figsize=size, sharey=True, squeeze=False, layout="constrained")[1]
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    return axes
