"""A trial's power against its size."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._marks import add_legend, axes_or_new


def power(n2: ArrayLike, powers: ArrayLike, *, k: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw a trial's power against its size, with one line for each k.

    Args:
        n2: The numbers of new points.
        powers: From `lal.trial.power`, `(sizes, values of k)`.
        k: The values of k.
        ax: The axes to draw on. By default, a new figure's.
    """
    inputs.check_aligned({"n2": n2, "powers": powers})
    n2 = np.ravel(inputs.as_array(n2, "n2"))
    powers = np.asarray(inputs.as_array(powers, "powers"))
    k = np.ravel(inputs.as_array(k, "k"))
    if powers.shape not in ((len(n2), len(k)), (len(n2),) if len(k) == 1 else None):
        raise ValueError(f"powers must be {len(n2), len(k)}, one row for each n2; got {powers.shape}.")
    ax, order = axes_or_new(ax), np.argsort(n2)
    for value, line in zip(k, powers.reshape(len(n2), -1)[order].T, strict=True):
        ax.plot(n2[order], line, label=f"k = {value:.3g}")
    ax.set(xlabel="new points, $n_2$", ylabel="power", ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_legend(ax)
    return ax
