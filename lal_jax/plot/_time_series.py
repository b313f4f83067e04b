"""Pictures of streams."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.online import Alarms
from lal_jax.plot._marks import add_legend, axes_or_new
from lal_jax.plot._text import as_typed_places, name_line


def stream(
    losses: ArrayLike, limits: ArrayLike, *, times: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a stream of losses with its limit, and mark the misses.

    Args:
        losses: `(n,)`, in the order of time.
        limits: A limit for each loss, as from `lal.online.track`, or one for all.
        times: Numbers or dates for the horizontal axis. By default the losses are counted from 1.
        ax: The axes to draw on.
    """
    inputs.check_aligned({"losses": losses, "limits": limits, "times": times})
    y, limit = (
        np.asarray(inputs.as_array(*named), float) for named in ((losses, "losses"), (limits, "limits"))
    )
    if y.ndim != 1 or not y.size or limit.shape not in ((), y.shape):
        raise ValueError(
            f"losses and limits must be one stream, (n,); got shapes {y.shape} and {limit.shape}."
        )
    ax, x, limit = axes_or_new(ax), _as_times(times, len(y)), np.broadcast_to(limit, y.shape)
    missed = y > limit
    ax.plot(x[~missed], y[~missed], ".", color="0.65", markersize=3, label="loss")
    ax.plot(x[missed], y[missed], ".", color="C3", markersize=4, label=f"miss: {missed.mean():.1%}")
    ax.plot(x, np.where(np.isfinite(limit), limit, np.nan), color="C0", linewidth=1.2, label="limit")
    _shade(ax, x, limit == np.inf, "C0", "limit is infinite")
    _shade(ax, x, limit == -np.inf, "C3", "limit is minus infinity")
    _shade(ax, x, np.isnan(limit) | np.isnan(y), "gray", "NaN")
    ax.plot(
        x[y == np.inf],
        np.ones(np.sum(y == np.inf)),
        "^",
        color="C3",
        transform=ax.get_xaxis_transform(),
        clip_on=False,
        in_layout=False,
    )
    ax.set(xlabel="losses seen" if times is None else "time", ylabel="loss")
    add_legend(ax)
    return ax


def evidence(
    alarms: Alarms, *, label: str = "evidence", times: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a detector's evidence in powers of ten, with its threshold, and mark the alarm.

    Args:
        alarms: One stream's result from `lal.online.detect_drift`, `detect_change` or `detect_risk`.
        label: The line's name in the legend.
        times: Numbers or dates for the horizontal axis. By default the losses are counted from 1.
        ax: The axes to draw on.
    """
    if not isinstance(alarms, Alarms) or np.ndim(alarms.alarm) != 1 or not np.size(alarms.alarm):
        raise TypeError(
            "alarms must be a detector's result for one stream at one level, such as detect_drift's."
        )
    ax, x, raised = axes_or_new(ax), _as_times(times, len(alarms.alarm)), np.asarray(alarms.alarm)
    digits, threshold = (np.asarray(values) / np.log(10) for values in alarms[1:])
    (line,) = ax.plot(x, digits)
    name_line(line, label if raised.any() else f"{label}: no alarm")
    ax.plot(x, threshold, "--", color=line.get_color(), linewidth=1)
    ax.plot([], [], "--", color="gray", linewidth=1, label="threshold")
    if raised.any():
        first = raised.argmax()
        ax.plot(
            x[first],
            digits[first],
            "*",
            color=line.get_color(),
            markeredgecolor="black",
            markersize=14,
            label=f"alarm at {x[first]}",
            zorder=5,
        )
    _shade(ax, x, np.isnan(digits), "gray", "NaN")
    ax.set(xlabel="losses seen" if times is None else "time", ylabel="evidence")
    ax.yaxis.set_major_formatter("$10^{{{x:g}}}$")
    add_legend(ax)
    return ax


def _as_times(times: ArrayLike | None, n: int) -> np.ndarray:
    x = np.arange(1, n + 1) if times is None else np.asarray(times)
    if x.shape != (n,):
        raise ValueError(f"times must have one entry for each of the {n} losses, got shape {x.shape}.")
    return as_typed_places(x)


def _shade(ax: Axes, x: np.ndarray, marked: np.ndarray, color: str, label: str) -> None:
    if marked.any():
        edge = ax.get_xaxis_transform()
        ax.fill_between(x, 0, 1, marked.tolist(), color=color, alpha=0.15, transform=edge, label=label)
