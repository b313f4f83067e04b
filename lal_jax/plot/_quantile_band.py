"""The band beside the pointwise limits."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from lal_jax import limits
from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._marks import add_legend, axes_or_new


def band(
    losses: ArrayLike,
    alpha: float,
    *,
    beta_range: tuple[float, float] = (0.0, 1.0),
    upper: float = math.inf,
    ax: Axes | None = None,
) -> Axes:
    """Draw `lal.band` against beta, with the pointwise limits and the plain quantiles.

    Args:
        losses: `(n,)`.
        alpha: The chance that any of the band's limits fails.
        beta_range: The fractions to draw, and to which the band is fitted.
        upper: A known bound on the loss.
        ax: The axes to draw on. By default, a new figure's.
    """
    if len(shape := inputs.as_array(losses, "losses").shape) != 1 or shape == (0,):
        raise ValueError("losses must be (n,), and not empty, to draw their band.")
    joint = limits.band(losses, alpha, beta_range=beta_range, upper=upper)
    ax, betas = axes_or_new(ax), np.linspace(*beta_range, 401)[1:]
    lines = {
        "band: all betas at once": np.asarray(joint.at(betas)),
        "pointwise: one beta at a time": np.asarray(
            limits.limit(losses, alpha, beta=betas, m=math.inf, upper=upper)
        ),
        "observed quantile": np.quantile(np.asarray(joint.limit[:-1]), betas, method="inverted_cdf"),
    }
    for (name, values), style in zip(lines.items(), ("-", "--", ":"), strict=True):
        (line,) = ax.plot(betas, np.where(np.isinf(values), np.nan, values), style, label=name)
        if (infinite := betas[values == np.inf]).size:
            ax.plot(
                infinite[0], 1, "^", color=line.get_color(), transform=ax.get_xaxis_transform(), clip_on=False
            )
            ax.plot([], [], "^", color="gray", label="infinite from here")
    ax.set(xlabel=r"$\beta$: fraction of future losses", ylabel="limit")
    add_legend(ax)
    return ax
