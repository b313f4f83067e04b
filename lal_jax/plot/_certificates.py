"""Risk against a threshold."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from lal_jax import limits
from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new
from lal_jax.plot._scales import Column, name_and_values
from lal_jax.risk import Certificate, certify


def risk(
    thresholds: ArrayLike | Mapping[str, ArrayLike],
    losses: ArrayLike,
    target: float,
    alpha: float,
    *,
    upper: float = 1.0,
    certificate: Certificate | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean loss against a threshold, with its bound, the target and the certified range.

    Args:
        thresholds: The candidates, as numbers. A named Series, or a dict with one entry, also names the axis.
        losses: `(thresholds, n)`.
        target: The largest acceptable mean loss.
        alpha: The chance that a bound fails.
        upper: The largest loss that is possible.
        certificate: From `lal.risk.certify`. By default it is made with that function's defaults.
        ax: The axes to draw on. By default, a new figure's.
    """
    name, thresholds = name_and_values(thresholds, "thresholds", "threshold")
    inputs.check_aligned({"thresholds": thresholds, "losses": losses})
    x = np.asarray(inputs.as_array(thresholds, "thresholds"), float)
    bounds = np.asarray(limits.mean_limit(losses, alpha, upper=upper, axis=(-1,)))
    certified = np.asarray((certificate or certify(losses, target, alpha, upper=upper)).certified)
    if x.ndim != 1 or not x.shape == bounds.shape == certified.shape:
        raise ValueError(
            f"losses must have one row for each of thresholds, with one alpha; got {bounds.shape} and "
            f"{x.shape}."
        )
    ax, rising = axes_or_new(ax), np.argsort(x)
    x, certified = x[rising], certified[rising]
    ax.plot(x, np.mean(inputs.as_array(losses, "losses"), axis=1)[rising], label="mean loss")
    ax.plot(x, bounds[rising], "--", label=f"{1 - alpha:.0%} bound for one threshold")
    ax.axhline(target, color="black", linewidth=1, label="target")
    ax.plot(x[certified], bounds[rising][certified], "o", color="C2", markersize=3)
    label = "certified" if certified.any() else "none is certified"
    ax.fill_between(
        x, 0, 1, certified.tolist(), label=label, color="C2", alpha=0.15, transform=ax.get_xaxis_transform()
    )
    Column(name, x).label(ax, "x")
    ax.set(ylabel="risk")
    add_clear_legend(ax)
    return ax
