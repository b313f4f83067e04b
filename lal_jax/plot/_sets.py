"""Pictures of prediction sets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from lal_jax._core import inputs, ranks
from lal_jax.density import KernelModel, NeighborModel, Set, Tuning
from lal_jax.plot._marks import add_legend, axes_or_new, line_with_gaps
from lal_jax.plot._scales import Column
from lal_jax.plot._text import as_typed

_Contains: TypeAlias = Callable[[np.ndarray], np.ndarray]

_STYLES = {"conformal": ("C0", "-"), "inner": ("C3", "--"), "outer": ("C2", ":")}
_RESOLUTION = {1: 1000, 2: 300}
_MOST_WIDENINGS = 60
_FAR = 5  # in widths of the bulk of the points
_REMOTE = 1e6  # in widths of all the points: a set that reaches so far is the whole space


def sets(
    model: KernelModel | NeighborModel,
    alpha: float,
    which: Set | Sequence[Set] = "conformal",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one or more of a model's sets over its points: bars in one dimension, outlines in two.

    The axes take the names of a fitted series or frame's columns, and reach as far as the sets do. A few far
    outliers are left off the scale, and the legend counts them.

    Args:
        model: From `lal.density`, with points in one or two dimensions.
        alpha: The chance that the next point falls outside the set.
        which: "conformal", "inner", "outer", or a list of them.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(model, KernelModel | NeighborModel) or model.points.shape[1:] not in ((1,), (2,)):
        raise ValueError("model must come from lal.density, with points in one or two dimensions.")
    inputs.as_scalar(ranks.as_alpha(alpha), "alpha")
    ax = axes_or_new(ax)
    names = [which] if isinstance(which, str) else list(which)
    for name in names:
        inputs.check_option(name, Set if isinstance(model, KernelModel) else Literal["conformal"], "which")
    points = np.asarray(model.points, float)
    is_far = _is_far(points)
    shown, unit = points[~is_far], _unit(model)
    remote = points.max(axis=0) + _REMOTE * (np.ptp(points, axis=0) + unit)
    remote = np.minimum(remote, np.finfo(model.points.dtype).max)
    tests = {name: _membership(model, alpha, name) for name in names}
    bounded = {name: contains for name, contains in tests.items() if not contains(remote[None]).all()}
    axes = _axes_around(shown, unit, list(bounded.values()))
    grid = _grid(axes)

    for row, name in enumerate(names):
        label = f"{name} set" + " (no guarantee)" * (name == "inner")
        if name not in bounded:
            inside, label = np.ones(grid.shape[:-1], bool), f"{label} (everywhere)"
        else:
            inside = bounded[name](grid)
            if is_far.any() and bounded[name](points[is_far]).any():
                label += " (also off the scale)"
        _draw_set(ax, axes, inside, row, name, label)

    label = f"points ({is_far.sum()} off the scale)" if is_far.any() else "points"
    if len(axes) == 2:
        ax.plot(*shown.T, "k.", markersize=2, label=label)
        xlabel, ylabel = _column_names(model, ["first coordinate", "second coordinate"])
        ax.set(xlabel=xlabel, ylabel=ylabel)
    else:
        _draw_score(ax, model, axes[0], len(names))
        ax.plot(
            shown[:, 0], np.full(len(shown), 0.015), "k|", transform=ax.get_xaxis_transform(), label=label
        )
        ax.set_xlabel(_column_names(model, [as_typed(vars(model).get("_name", "value"))])[0])
    add_legend(ax)
    return ax


def _membership(model: KernelModel | NeighborModel, alpha: float, which: Set) -> _Contains:
    if isinstance(model, KernelModel):
        return lambda queries: np.asarray(model.contains(queries, alpha, which))
    return lambda queries: np.asarray(model.contains(queries, alpha))


def _column_names(model: KernelModel | NeighborModel, unnamed: list[str]) -> list[str]:
    columns = inputs.remembered_columns(model)
    if columns is None or columns == list(range(len(unnamed))):
        return unnamed
    return [as_typed(column) for column in columns]


def _unit(model: KernelModel | NeighborModel) -> np.ndarray:
    """A length along each axis, for when the points span none."""
    length = np.asarray(model.bandwidth, float) if isinstance(model, KernelModel) else 1.0
    return np.broadcast_to(length, model.points.shape[1:])


def _is_far(points: np.ndarray) -> np.ndarray:
    """The few points that would squash the others into a corner."""
    rising, few = np.sort(points, axis=0), math.ceil(len(points) / 50)
    if len(points) < 10:
        return np.zeros(len(points), bool)
    low, high = rising[few], rising[-1 - few]
    room = np.where(low < high, _FAR * (high - low), np.inf)
    return ((points < low - room) | (points > high + room)).any(axis=1)


def _axes_around(points: np.ndarray, unit: np.ndarray, bounded: list[_Contains]) -> list[np.ndarray]:
    """A grid's axes, widened until no set touches its edge. Beyond the points, a set only narrows."""
    low, high = points.min(axis=0), points.max(axis=0)
    margins = np.where(low < high, 0.1 * (high - low), unit)
    # Some of the points' own values, so that no narrow part of a set slips between the lines.
    own = np.quantile(points, np.linspace(0, 1, 100), axis=0, method="nearest")
    for _ in range(_MOST_WIDENINGS):
        even = np.linspace(low - margins, high + margins, _RESOLUTION[len(low)])
        axes = list(np.sort(np.concatenate([even, own]), axis=0).T)
        touched = [any(contains(_edges(axes, j)).any() for contains in bounded) for j in range(len(axes))]
        if not any(touched):
            break
        margins = np.where(touched, 1.5 * margins, margins)
    return [np.unique(axis) for axis in axes]


def _grid(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), axis=-1)


def _edges(axes: list[np.ndarray], along: int) -> np.ndarray:
    """The grid's places at both ends of one axis."""
    return _grid([axis[[0, -1]] if j == along else axis for j, axis in enumerate(axes)])


def _draw_set(ax: Axes, axes: list[np.ndarray], inside: np.ndarray, row: int, name: Set, label: str) -> None:
    color, style = _STYLES[name]
    if len(axes) == 1:
        low, edge = 0.04 * (row + 1), ax.get_xaxis_transform()
        ax.fill_between(axes[0], low, low + 0.03, inside.tolist(), color=color, transform=edge, label=label)
    elif inside.all():  # the whole space has no outline
        ax.add_artist(Rectangle((0, 0), 1, 1, color=color, alpha=0.1, transform=ax.transAxes, label=label))
    else:
        ax.contour(*axes, inside, [0.5], colors=color, linestyles=style, linewidths=1.2)
        ax.plot([], [], color=color, linestyle=style, label=label)


def _draw_score(ax: Axes, model: KernelModel | NeighborModel, x: np.ndarray, bars: int) -> None:
    is_kernel = isinstance(model, KernelModel)
    y = np.exp(model.log_density(x)) if isinstance(model, KernelModel) else np.asarray(model.distance(x))
    ax.plot(x, y, color="gray")
    limits = -(0.06 * bars + 0.08) * y.max(), 1.35 * y.max()
    ax.set(ylabel="density" if is_kernel else "distance to k-th neighbour", ylim=limits)


def volumes(tuning: Tuning, *, label: str = "volume", ax: Axes | None = None) -> Axes:
    """Draw volume against bandwidth, with the chosen one marked. Columns enter by their geometric mean.

    Args:
        tuning: From `lal.density.tune`.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must come from lal.density.tune, got a {type(tuning).__name__}.")
    ax = axes_or_new(ax)
    sizes = np.exp(np.log(np.asarray(tuning.bandwidths)).reshape(len(tuning.volumes), -1).mean(axis=1))
    line_with_gaps(ax, np.sort(sizes), np.asarray(tuning.volumes)[np.argsort(sizes)], label)
    chosen = np.exp(np.log(np.asarray(tuning.bandwidth)).mean())
    ax.axvline(chosen, color="black", linestyle="--", label=f"pick: bandwidth {chosen:.3g}")
    Column("bandwidth", sizes).label(ax, "x", log=True)
    ax.set_ylabel("volume of the set")
    add_legend(ax)
    return ax
