"""Pictures of prediction sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from lal_jax._core import inputs, ranks
from lal_jax.density import KernelModel, NeighborModel, Set, Tuning
from lal_jax.plot._marks import add_legend, axes_or_new, line_with_gaps

_STYLES = {"conformal": ("C0", "-"), "inner": ("C3", "--"), "outer": ("C2", ":")}


def sets(
    model: KernelModel | NeighborModel,
    alpha: float,
    which: Set | Sequence[Set] = "conformal",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one or more of a model's sets over its points: bars in one dimension, outlines in two.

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
    points = np.asarray(model.points)
    names = [which] if isinstance(which, str) else which
    margin = 0.25 * np.ptp(points, axis=0) + np.where(np.ptp(points, axis=0) == 0, 1, 0)
    axes = np.linspace(
        points.min(axis=0) - margin, points.max(axis=0) + margin, 1000 if len(margin) == 1 else 300
    ).T
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    for row, name in enumerate(names):
        inputs.check_option(name, Set if isinstance(model, KernelModel) else Literal["conformal"], "which")
        inside = np.asarray(model.contains(grid, alpha, *([name] if isinstance(model, KernelModel) else [])))
        color, style = _STYLES[name]
        label = f"{name} set" + " (no guarantee)" * (name == "inner") + " (everywhere)" * bool(inside.all())
        if len(axes) == 1:
            low, edge = 0.04 * (row + 1), ax.get_xaxis_transform()
            ax.fill_between(axes[0], low, low + 0.03, inside, color=color, transform=edge, label=label)
        else:
            ax.contour(*axes, inside, [0.5], colors=color, linestyles=style, linewidths=1.2)
            ax.plot([], [], color=color, linestyle=style, label=label)
    if len(axes) == 2:
        ax.plot(*points.T, "k.", markersize=2, label="points")
        ax.set(xlabel="first coordinate", ylabel="second coordinate")
    else:
        _draw_score(ax, model, axes[0], len(names))
    add_legend(ax)
    return ax


def _draw_score(ax: Axes, model: KernelModel | NeighborModel, x: np.ndarray, bars: int) -> None:
    is_kernel = isinstance(model, KernelModel)
    y = np.exp(model.log_density(x)) if isinstance(model, KernelModel) else np.asarray(model.distance(x))
    ax.plot(x, y, color="gray")
    edge = ax.get_xaxis_transform()
    ax.plot(model.points[:, 0], np.full(len(model.points), 0.015), "k|", transform=edge, label="points")
    limits = -(0.06 * bars + 0.08) * y.max(), 1.35 * y.max()
    ax.set(xlabel="value", ylabel="density" if is_kernel else "distance to k-th neighbour", ylim=limits)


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
    ax.set(xlabel="bandwidth", ylabel="volume of the set", xscale="log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if sizes.max() < 300 * sizes.min() else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    add_legend(ax)
    return ax
