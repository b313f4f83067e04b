"""The intervals behind a coverage check."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._marks import axes_or_new


def intervals(low: ArrayLike, high: ArrayLike, truth: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each run's interval, from those that hold the truth best to those that miss it most.

    The misses are coloured, and begin at the height of the coverage. Misses on one side show a bias.

    Args:
        low: The lower end for each run of one scenario.
        high: The upper end.
        truth: One number. With one for each run, the intervals are drawn about it.
        ax: The axes to draw on. By default, a new figure's.
    """
    given = {"low": low, "high": high, "truth": truth}
    inputs.check_aligned(given)
    arrays = [np.asarray(inputs.as_array(x, name), float) for name, x in given.items()]
    if max(x.ndim for x in arrays) != 1 or len({x.size for x in arrays if x.ndim}) > 1:
        raise ValueError(
            f"low, high and truth must be (runs,) or single numbers; got shapes {[x.shape for x in arrays]}."
        )
    ends, centre = (
        np.stack(np.broadcast_arrays(*arrays))[:2] - arrays[2],
        0 if arrays[2].ndim else float(arrays[2]),
    )
    failed = np.isnan(ends).any(axis=0)
    if not np.isfinite(ends := ends[:, ~failed]).any():
        raise ValueError("No interval has a finite end, so there is nothing to draw.")
    outside, width = np.maximum(ends[0], -ends[1]), ends[1] - ends[0]
    order = np.argsort(outside / np.where(np.isfinite(width) & (width > 0), width, 1), kind="stable")
    least, most = min(ends[np.isfinite(ends)].min(), 0), max(ends[np.isfinite(ends)].max(), 0)
    room = (most - least) / 20 or 1
    ends, misses = np.clip(ends[:, order], least - room, most + room) + centre, outside[order] > 0
    ax, centiles = axes_or_new(ax), np.arange(1, len(order) + 1) / len(order)
    for rows, colour, name in ((~misses, "tab:blue", "covers"), (misses, "tab:red", "misses")):
        label = f"{name}: {rows.mean():.1%}"
        ax.hlines(centiles[rows], *ends[:, rows], color=colour, linewidth=0.6, label=label, rasterized=True)
    ax.axvline(centre, color="black", linestyle="--", linewidth=1, label="truth")
    if failed.any():
        ax.plot([], [], " ", label=f"left out: {failed.sum():,} with NaN")
    ax.set(
        xlabel="interval minus truth" if arrays[2].ndim else "interval",
        ylabel="runs, by how nearly they miss",
    )
    ax.set(xlim=(centre + least - room, centre + most + room))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.legend(fontsize="small", loc="lower right")
    return ax
