"""The coverages of many data sets, beside the law that they should follow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lal_jax._core import inputs, ranks
from lal_jax._core.inputs import ArrayLike
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by, in_order
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new, one_label_each
from lal_jax.plot._text import name_line

_TAIL = 1e-4  # of the law, left out at either end
_ROUNDING = 1e-5  # by which a computed chance may pass 0 or 1
_FEWEST_BINS, _MOST_BINS = 12, 60


def conditional_coverage(
    coverages: ArrayLike | Mapping[str, ArrayLike],
    n: int,
    alpha: float,
    *,
    labels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of the coverages of many data sets, beside their Beta law.

    A limit's guarantee is an average over data sets. Given one, its coverage is the chance that a new loss
    stays within it. For the k-th smallest of n independent losses from one continuous law, that is

        Beta(k, n + 1 - k),   k = ceil((n + 1) (1 - alpha))

    Ties move the histogram to the right. For other limits, such as those of least squares, the law is only
    a yardstick. If k > n the limit is infinite, and the law is a line at 100%.

    Several methods are drawn as outlines. More than ten need names, and get a colour bar.

    Args:
        coverages: One for each data set. Several methods go in a dict, in a frame's columns, or in rows,
            `(methods, data sets)`. NaN is left out, and counted in the legend.
        n: The number of losses in each data set.
        alpha: The level of the limits.
        labels: Names the methods.
        ax: The axes to draw on. By default, a new figure's.

    Examples:
        >>> coverages = lal.limit(jax.random.uniform(jax.random.key(0), (500, 99)), 0.1)
        >>> lal.plot.conditional_coverage(coverages, 99, 0.1).get_ylabel()
        'density'

    References:
        - Carè, Garatti and Campi (2017), A Coverage Theory for Least Squares, figure 7.
    """
    n = inputs.as_size(n, "n")
    levels = ranks.as_levels(alpha)
    target = 1 - float(inputs.as_scalar(levels.alpha, "alpha"))
    rank = int(ranks.limit_ranks(n, levels))
    keys, methods = _as_methods(coverages)
    is_crowded = len(methods) > MOST_IN_A_LEGEND
    if is_crowded and keys is None and labels is None:
        raise ValueError(
            f"coverages has {len(methods):,} rows. An array needs a row for each method, so transpose one "
            f"that has a row for each data set. More than {MOST_IN_A_LEGEND} methods need labels."
        )
    names = one_label_each(keys if labels is None else labels, len(methods))

    ax = axes_or_new(ax)
    law_range = _draw_law(ax, n, rank)
    known = [shares[~np.isnan(shares)] for shares in methods]
    edges = _bin_edges(known, *law_range)
    colours = colour_by(ax, in_order(names, "method")) if is_crowded else [None] * len(methods)
    look: dict[str, Any] = {"alpha": 0.55} if len(methods) == 1 else {"histtype": "step", "linewidth": 1.3}
    for name, shares, given, colour in zip(names, known, methods, colours, strict=True):
        weights = np.full(len(shares), 1 / max(len(shares), 1) / (edges[1] - edges[0]))
        first_bar = len(ax.patches)
        ax.hist(shares, edges.tolist(), weights=weights, color=colour, **look)
        if not is_crowded:
            name_line(ax.patches[first_bar], _summary(name or "data sets", shares, len(given)))
    if is_crowded:
        pooled = _summary("all methods", np.concatenate(known), sum(map(len, methods)))
        ax.plot([], [], color="gray", label=pooled)
    ax.axvline(target, color="black", linestyle="--", linewidth=1, label=rf"$1 - \alpha$ = {100 * target:g}%")
    ax.set(xlabel="coverage, given the data set", ylabel="density")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    add_clear_legend(ax)
    return ax


def _as_methods(coverages: Any) -> tuple[list[str] | None, list[np.ndarray]]:
    """The methods' names, if they have any, and their coverages."""
    keys = None
    if isinstance(coverages, Mapping) or inputs.is_frame(coverages):
        keys = list(getattr(coverages, "columns", coverages))
        methods = [np.asarray(inputs.as_array(coverages[key], "coverages"), float) for key in keys]
    else:
        methods = list(np.atleast_2d(np.asarray(inputs.as_array(coverages, "coverages"), float)))
    for shares in methods:
        if shares.ndim != 1:
            raise ValueError(
                f"coverages must have one number for each data set; a method has shape {shares.shape}."
            )
        outside = shares[(shares < -_ROUNDING) | (shares > 1 + _ROUNDING)]
        if len(outside):
            raise ValueError(f"coverages must be shares between 0 and 1, but one is {outside[0]:g}.")
    if all(np.isnan(shares).all() for shares in methods):
        raise ValueError("coverages is empty or all NaN, so there is nothing to draw.")
    return keys, [shares.clip(0, 1) for shares in methods]


def _draw_law(ax: Axes, n: int, rank: int) -> tuple[float, float]:
    """Draw the law of the coverage, and give the range that the picture must have for it."""
    from scipy import stats

    if rank > n:
        ax.axvline(1, color="black", label=f"law: 100%, as the limit is infinite for n = {n}")
        return n / (n + 1), 1.0
    law = stats.beta(rank, n + 1 - rank)
    shares = np.linspace(law.ppf(_TAIL), law.isf(_TAIL), 400)
    ax.plot(shares, law.pdf(shares), color="black", label=f"Beta({rank}, {n + 1 - rank})")
    return shares[0], shares[-1]


def _bin_edges(methods: list[np.ndarray], low: float, high: float) -> np.ndarray:
    """Equal bins for all methods, over their coverages and the law."""
    distinct = np.unique(np.concatenate(methods))
    low, high = min(low, distinct[0]), max(high, distinct[-1])
    count = int(np.clip(1.5 * math.sqrt(max(map(len, methods))), _FEWEST_BINS, _MOST_BINS))
    step = _common_step(distinct)
    if step is None:
        return np.linspace(low, high, count + 1)
    # Shares of a test set lie on a lattice. Bins that held unequal numbers of its points would show a comb.
    width = step * math.ceil((high - low) / count / step)
    count = math.ceil((np.ptp(distinct) + step / 2) / width)
    return distinct[-1] + step / 2 - width * np.arange(count, -1, -1)


def _common_step(distinct: np.ndarray) -> float | None:
    """The spacing of the lattice that holds the values, if they show one."""
    gaps = np.diff(distinct)
    if len(gaps) < 3 or gaps.min() < 10 * _ROUNDING:
        return None
    multiples = gaps / gaps.min()
    if np.abs(multiples - multiples.round()).max() > 0.05:
        return None
    return float(gaps.sum() / multiples.round().sum())


def _summary(name: str, shares: np.ndarray, n_given: int) -> str:
    parts = [f"mean {shares.mean():.1%}"] if len(shares) else []
    if len(shares) < n_given:
        parts.append(f"{n_given - len(shares):,} NaN left out")
    return f"{name}: {', '.join(parts) or 'none'}"
