"""Pictures of a coverage check, and of the intervals behind one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import jax
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike
from lal_jax.parallel import CoverageCheck
from lal_jax.plot._marks import add_legend, axes_or_new, one_label_each
from lal_jax.plot._text import as_typed_places, name_line


def coverage(
    check: CoverageCheck,
    *,
    x: npt.ArrayLike | None = None,
    labels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed against nominal coverage, with its intervals. A valid method reaches the dashed line.

    If the target does not vary, as in a sweep of checks over sample sizes, it draws against the first axis.
    Either way each method has its own line.

    Args:
        check: From `lal.check_coverage`, or a sweep of it.
        x: The values along the first axis, to draw against.
        labels: Names the lines.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not isinstance(check, CoverageCheck):
        raise TypeError(f"check must come from lal.check_coverage, got a {type(check).__name__}.")
    targets = [np.asarray(target) for target in jax.tree.leaves(check.target)]
    along_first = x is not None or (all(np.ptp(t) == 0 for t in targets) and any(t.size > 1 for t in targets))
    ax, lines = axes_or_new(ax), list(_lines(check, along_first))
    for (name, (nominal, *observed)), label in zip(lines, one_label_each(labels, len(lines)), strict=True):
        places = nominal if not along_first else np.arange(len(nominal)) if x is None else np.asarray(x)
        if places.shape != nominal.shape:
            raise ValueError(
                f"x must have one value for each of the {len(nominal)} checks, got shape {places.shape}."
            )
        order = np.argsort(places, kind="stable")
        places, nominal, share, low, high = (column[order] for column in (places, nominal, *observed))
        places = as_typed_places(places)
        (line,) = ax.plot(places, share, "o-", markersize=3)
        name_line(line, name if label is None else label)
        ax.fill_between(places, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.vlines(places, low, high, color=line.get_color(), linewidth=1)
        if along_first:
            ax.plot(places, nominal, "k--", linewidth=1, label="nominal")
    if not along_first:
        start = min(target.min() for target in targets)
        ax.axline((start, start), slope=1, color="black", linestyle="--", linewidth=1, label="nominal")
        ax.set(xlabel=r"nominal coverage, $1 - \alpha$")
        ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    elif x is None:
        ax.set(xlabel="point")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(ylabel="observed coverage")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_legend(ax)
    return ax


def _lines(check: CoverageCheck, along_first: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Each line's name, with its targets, coverages, and the intervals' ends."""
    others = [jax.tree.leaves(field) for field in (check.coverage, check.low, check.high)]
    for (path, target), *rest in zip(jax.tree.leaves_with_path(check.target), *others, strict=True):
        cells = np.stack([np.atleast_1d(field) for field in (target, *rest)])
        varying = [axis for axis in range(1, cells.ndim) if np.ptp(cells[:1], axis=axis).any()]
        along = [1] if along_first or not varying else varying
        cells = np.moveaxis(cells, [0, *along], range(-len(along) - 1, 0))
        name = jax.tree_util.keystr(path, simple=True, separator=" ")
        for index in np.ndindex(cells.shape[: -len(along) - 1]):
            unnamed = "method" if index else "observed"
            yield " ".join([name if path else unnamed, *map(str, index)]), cells[index].reshape(4, -1)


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
