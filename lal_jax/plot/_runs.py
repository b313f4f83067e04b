"""Pictures of sweeps, coverage checks and training runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.parallel import CoverageCheck
from lal_jax.plot._axes import add_legend, axes_or_new, line_with_gaps, one_label_each


def sweep(
    values: ArrayLike,
    limits: ArrayLike,
    *,
    beta: ArrayLike | None = None,
    labels: str | Sequence[str] | None = None,
    log: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw limits, (points,) or (points, lines), against a hyperparameter's values, (points,).

    Name the lines by their `beta`, or by `labels`. `log` makes the hyperparameter's axis logarithmic if all
    its values are positive. Infinite and NaN limits are marked at the top edge.
    """
    inputs.check_aligned({"values": values, "limits": limits})
    values = np.asarray(inputs.as_array(values, "values"), float)
    limits = np.asarray(inputs.as_array(limits, "limits"), float)
    if values.ndim != 1 or limits.ndim not in (1, 2) or len(limits) != len(values):
        raise ValueError(
            f"limits must have one row for each of values; got shapes {limits.shape} and {values.shape}."
        )
    order = np.argsort(values)
    lines = limits.reshape(len(values), -1)[order].T
    if labels is None and beta is not None:
        labels = [rf"$\beta$ = {fraction:g}" for fraction in np.ravel(beta)]
    ax = axes_or_new(ax)
    for line, name in zip(lines, one_label_each(labels, len(lines)), strict=True):
        line_with_gaps(ax, values[order], line, name)
    ax.set(xlabel="hyperparameter", ylabel="limit", xscale="log" if log and (values > 0).all() else "linear")
    add_legend(ax)
    return ax


def coverage(check: CoverageCheck, *, ax: Axes | None = None) -> Axes:
    """Draw observed against nominal coverage, with its intervals. A valid method reaches the diagonal."""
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
    """Draw the limits of one run's `lal.training.report` against the step, with the best one marked."""
    if np.ndim(getattr(report, "best_step", [])) != 0:
        raise TypeError("report must be lal.training.report(optimizer_state) of a single run.")
    ax, count = axes_or_new(ax), int(report.evaluations)
    line_with_gaps(ax, np.asarray(report.steps)[:count], np.asarray(report.limits)[:count], label)
    if np.isfinite(report.best_limit):
        ax.plot(report.best_step, report.best_limit, "k*", markersize=12, label="best")
    ax.set(xlabel="step", ylabel="limit")
    add_legend(ax)
    return ax
