"""A trial's power against its size."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new
from lal_jax.plot._scales import Column, name_and_values
from lal_jax.plot._text import name_line


def power(
    n2: ArrayLike | Mapping[str, ArrayLike], powers: ArrayLike, *, k: ArrayLike, ax: Axes | None = None
) -> Axes:
    """Draw a trial's power against its size, with one line for each k.

    Args:
        n2: The numbers of new points. A named Series, or a dict with one entry, also names the axis.
        powers: From `lal.trial.power`, `(sizes, values of k)`.
        k: The values of k. More than ten are shown on a colour bar.
        ax: The axes to draw on. By default, a new figure's.
    """
    name, n2 = name_and_values(n2, "n2", "")
    inputs.check_aligned({"n2": n2, "powers": powers})
    n2 = np.ravel(inputs.as_array(n2, "n2"))
    powers = np.asarray(inputs.as_array(powers, "powers"))
    k = np.ravel(inputs.as_array(k, "k"))
    if powers.shape not in ((len(n2), len(k)), (len(n2),) if len(k) == 1 else None):
        raise ValueError(f"powers must be {len(n2), len(k)}, one row for each n2; got {powers.shape}.")
    ax, order = axes_or_new(ax), np.argsort(n2)
    is_crowded = len(k) > MOST_IN_A_LEGEND
    colours = colour_by(ax, Column("k", k)) if is_crowded else [None] * len(k)
    for value, heights, colour in zip(k, powers.reshape(len(n2), -1)[order].T, colours, strict=True):
        (line,) = ax.plot(n2[order], heights, color=colour)
        name_line(line, None if is_crowded else f"k = {value:.3g}")
    Column(name, n2).label(ax, "x")
    if not name:
        ax.set(xlabel="new points, $n_2$")
    ax.set(ylabel="power", ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_clear_legend(ax)
    return ax
