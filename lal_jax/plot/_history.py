"""The limits of a training run."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lal_jax.plot._marks import add_legend, axes_or_new, line_with_gaps, mark_pick


def history(report: Any, *, label: str = "limit", ax: Axes | None = None) -> Axes:
    """Draw one run's limits against the step, with a line for each group, and mark the best.

    If a tracker's limits are all infinite, it draws what ranked the steps.

    Args:
        report: From `lal.training.report`.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, a new figure's.
    """
    if np.ndim(getattr(report, "best_step", [])) != 0:
        raise TypeError("report must be lal.training.report(optimizer_state) of a single run.")
    ax, count = axes_or_new(ax), int(report.evaluations)
    steps, limits = np.asarray(report.steps)[:count], np.asarray(report.limits)[:count]
    for group, line in enumerate(limits.T if limits.ndim > 1 else [limits]):
        line_with_gaps(ax, steps, line, f"{label}, group {group}" if limits.ndim > 1 else label)
    worst, followed = np.max(np.asarray(report.best_limit)), getattr(report, "_followed", None)
    ax.set(xlabel="step", ylabel="limit")
    if np.isfinite(worst):
        mark_pick(ax, report.best_step, worst)
    elif np.isposinf(limits).any():
        ax.axvline(report.best_step, color="red", linestyle=":", label="pick: no finite limit")
        if followed is not None and not np.isnan(followed).all():
            values = np.fmax.reduce(np.asarray(followed)[:count].reshape(count, -1), axis=1)
            ax.plot(steps, values, "o--", color="black", markersize=4, label="what the pick followed")
            ax.set(ylabel="loss")
    add_legend(ax)
    return ax
