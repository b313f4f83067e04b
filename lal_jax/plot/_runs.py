"""Pictures of sweeps, coverage checks and training runs."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax.parallel import CoverageCheck
from lal_jax.plot._axes import add_legend, axes_or_new, line_with_gaps, mark_pick


def coverage(check: CoverageCheck, *, ax: Axes | None = None) -> Axes:
    """Draw observed against nominal coverage, with its intervals. A valid method reaches the diagonal.

    Args:
        check: From `lal.check_coverage`.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(check, CoverageCheck):
        raise TypeError(f"check must come from lal.check_coverage, got a {type(check).__name__}.")
    ax = axes_or_new(ax)
    others = [jax.tree.leaves(field) for field in (check.coverage, check.low, check.high)]
    for (path, target), *rest in zip(jax.tree.leaves_with_path(check.target), *others, strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=" ") or "observed"
        order = np.argsort(np.ravel(target))
        nominal, observed, low, high = (np.ravel(x)[order] for x in (target, *rest))
        (line,) = ax.plot(nominal, observed, "o-", markersize=3, label=name)
        ax.fill_between(nominal, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.vlines(nominal, low, high, color=line.get_color(), linewidth=1)
    start = min(np.min(target) for target in jax.tree.leaves(check.target))
    ax.axline((start, start), slope=1, color="black", linestyle="--", linewidth=1, label="nominal")
    ax.set(xlabel=r"nominal coverage, $1 - \alpha$", ylabel="observed coverage")
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_legend(ax)
    return ax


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
