"""The limits of a training run, and what chose its best state."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lal_jax.plot._marks import add_legend, axes_or_new, line_with_gaps, mark_pick


def history(report: Any, *, label: str = "limit", ax: Axes | None = None) -> Axes:
    """Draw one run's limits against the step, with a line for each group, and mark the best.

    For a tracker from `lal.watch` it also draws the scores, which chose the best. Other trackers remember
    what ranked the steps only where limits are infinite, and it is drawn if the best one is.

    Args:
        report: A tracker, or what `lal.training.report` gives. A report that has been through `jit` or
            `jax.tree.map` holds only the limits.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, a new figure's.
    """
    if hasattr(report, "_report"):
        report = report._report()
    if np.ndim(getattr(report, "best_step", [])) != 0:
        raise TypeError("report must be a tracker, or lal.training.report(optimizer_state), of a single run.")
    ax, count = axes_or_new(ax), int(report.evaluations)
    steps, limits = np.asarray(report.steps)[:count], np.asarray(report.limits)[:count]
    for group, line in enumerate(limits.T if limits.ndim > 1 else [limits]):
        line_with_gaps(ax, steps, line, f"{label}, group {group}" if limits.ndim > 1 else label)
    ax.set(xlabel="step", ylabel="limit")

    worst = np.max(np.asarray(report.best_limit))
    is_unbounded = not np.isfinite(worst) and np.isposinf(limits).any()
    scores, followed = getattr(report, "_scores", None), getattr(report, "_followed", None)
    if scores is not None:
        name = "score: mean loss of the picking half"
        line_with_gaps(ax, steps, np.asarray(scores)[:count], None, "o--", color="black", label=name)
        ax.set(ylabel="loss")
    elif is_unbounded and followed is not None and not np.isnan(followed).all():
        of_worst_group = np.fmax.reduce(np.asarray(followed)[:count].reshape(count, -1), axis=1)
        ax.plot(steps, of_worst_group, "o--", color="black", markersize=4, label="what the pick followed")
        ax.set(ylabel="loss")

    if is_unbounded:
        ax.axvline(report.best_step, color="red", linestyle=":", label="pick: no finite limit")
    elif np.isfinite(worst):
        mark_pick(ax, report.best_step, worst)
        if scores is not None:  # leads the eye from the lowest score to its limit
            ax.axvline(report.best_step, color="red", linestyle=":")
    add_legend(ax)
    return ax
