"""The LAL curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakSet

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from matplotlib.typing import ColorType

from lal_jax._core import inputs, ranks
from lal_jax._core.ranks import Curve
from lal_jax.plot._colours import MOST_IN_A_LEGEND, colour_by, in_order
from lal_jax.plot._legends import add_clear_legend
from lal_jax.plot._marks import axes_or_new, one_label_each
from lal_jax.plot._scales import Column, as_swept
from lal_jax.plot._text import name_line

_MOST_IN_FULL = 4  # curves whose means cross the picture, and whose limits have their own entries

# Axes that show no finite loss, and so no ticks. A later call that draws one gives them back.
_without_ticks: WeakSet[Axes] = WeakSet()


def curve(
    curves: Curve | Sequence[Curve] | Mapping[str, Curve],
    *,
    labels: str | Sequence[str] | None = None,
    mean: bool = True,
    log: bool = False,
    histogram: bool = False,
    alpha: float | None = None,
    max_alpha: float = 1.0,
    values: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw limits across and alpha up, as steps.

    Below the least alpha that has a finite limit, a dotted line runs to an arrow at the right edge. More
    than ten curves get a colour bar in place of their entries in the legend.

    Args:
        curves: A result of `lal.curve`, a batch or list of them, or a dict from label to curve.
        labels: A name for each curve.
        mean: Whether to mark the mean loss.
        log: Whether the loss axis is logarithmic.
        histogram: Whether to show the share of losses in each bin.
        alpha: Draws a guide at this alpha, and marks each curve's limit there.
        max_alpha: Zooms on the alphas up to this.
        values: A number for each curve, such as lambda, to show on a colour bar. A named Series, or a dict
            such as `{"penalty": penalties}`, also names the bar.
        ax: The axes to draw on. By default, a new figure's.

    Examples:
        >>> lal.plot.curve(lal.curve([3.0, 1.0, 2.0]), labels="model").get_xlabel()
        'loss'
    """
    if isinstance(curves, Mapping):
        if labels is None and values is None:
            labels = list(curves)
        curves = list(curves.values())
    rows, guide = _rows(curves), None if alpha is None else _as_share(alpha, "alpha")
    top_alpha = 1.0 if max_alpha == 1 else _as_share(max_alpha, "max_alpha")
    names = one_label_each(labels, len(rows))
    swept = None if values is None else _as_values(values, len(rows))
    if len(rows) > MOST_IN_A_LEGEND:
        swept = swept or in_order(names, "curve")
        names = [None] * len(rows)
    is_crowded = swept is not None or len(rows) > _MOST_IN_FULL
    ax = axes_or_new(ax)
    colours = [None] * len(rows) if swept is None else colour_by(ax, swept)
    if log:
        _logarithmic(ax, np.concatenate([limits for limits, _ in rows]))

    tails, marked = [], []
    drawn: list[np.ndarray] = []
    for (limits, alphas), name, colour in zip(rows, names, colours, strict=True):
        finite = np.isfinite(limits)
        x, y = limits[finite], alphas[finite]
        top = np.min(alphas[limits == -np.inf], initial=1.0)
        (line,) = ax.step(np.r_[x[:1], x], np.r_[[top][: len(x)], y], where="post", color=colour)
        colour = line.get_color()
        if limits[-1] == np.inf:
            tails.append((x[-1] if len(x) else None, y[-1] if len(x) else top, colour))
        if guide is not None:
            limit = limits[np.argmax(alphas <= guide * (1 + 1e-6))]
            marked.append(limit)
            has_entry = swept is None and not (is_crowded and name)
            _mark_limit(ax, limit, guide, colour, has_entry)
            if name and not has_entry:
                name = f"{name}: limit {limit:.3g}"
        name_line(line, name)
        losses = limits[alphas > 0]  # alpha is 0 only at the bound and at masked steps
        if not any(np.array_equal(losses, other) for other in drawn):
            drawn.append(losses)
            if mean:
                _mark_mean(ax, losses, colour, is_crowded)
            if histogram:
                _draw_histogram(ax, losses, colour, opacity=min(0.25, 1 / len(rows)))

    if swept is not None and marked:
        ax.plot([], [], "o", color="gray", markeredgecolor="black", label=_range_of(np.array(marked)))
    if mean and any(len(losses) and np.isfinite(losses).all() for losses in drawn):
        ax.plot(
            [], [], "|" if is_crowded else "--", color="gray", linewidth=1, markersize=10, label="mean loss"
        )
    if top_alpha < 1:
        _zoom(ax, np.concatenate([limits[alphas <= top_alpha] for limits, alphas in rows]))
    if guide is not None:
        ax.axhline(guide, color="black", linewidth=0.8, label=rf"$\alpha$ = {100 * guide:.3g}%")
    if histogram:
        shares = ax.secondary_yaxis("right")
        shares.set_ylabel("share of the losses in a bar")
        shares.yaxis.set_major_formatter(PercentFormatter(1.0))
    _tick_losses(ax, any(np.isfinite(limits).any() for limits, _ in rows))
    _mark_infinite(ax, [tail for tail in tails if tail[1] <= top_alpha])
    ax.set(
        xlabel="loss",
        ylabel=r"$\alpha$: chance that the limit fails",
        ylim=(-0.02 * top_alpha, 1.02 * top_alpha),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_clear_legend(ax)
    return ax


def _as_share(value: float, name: str) -> float:
    return float(inputs.as_scalar(ranks.as_alpha(value, name), name))


def _as_values(values: Any, count: int) -> Column:
    column = as_swept(values, "values", "value")
    if len(column.places) != count:
        raise ValueError(
            f"values must have one number for each of the {count} curves, got {len(column.places)}."
        )
    if not np.isfinite(column.places).all():
        raise ValueError("values must be finite to have a place on the colour bar. Use labels for others.")
    return column


def _mark_limit(ax: Axes, limit: float, alpha: float, color: ColorType, has_entry: bool) -> None:
    """The legend holds the figure, where several curves' figures cannot overlap."""
    place = ([limit], [alpha]) if np.isfinite(limit) else ([], [])
    label = f"limit: {limit:.3g}" if has_entry else None
    ax.plot(*place, "o", color=color, markeredgecolor="black", zorder=5, label=label)


def _range_of(limits: np.ndarray) -> str:
    """One entry of the legend for the limits of all curves."""
    finite = limits[np.isfinite(limits)]
    if not len(finite):
        return "limits: all infinite"
    ends = dict.fromkeys(f"{end:.3g}" for end in (finite.min(), finite.max()))
    text = f"limits: {' to '.join(ends)}"
    n_infinite = len(limits) - len(finite)
    return f"{text}, and {n_infinite} infinite" if n_infinite else text


def _zoom(ax: Axes, limits: np.ndarray) -> None:
    scale = ax.xaxis.get_transform()
    places = scale.transform(limits[np.isfinite(limits)])
    if len(places) and (margin := 0.08 * np.ptp(places)):
        ax.set_xlim(*scale.inverted().transform([places.min() - margin, places.max() + margin]))


def _rows(curves: Curve | Sequence[Curve]) -> list[tuple[np.ndarray, np.ndarray]]:
    listed = [curves] if isinstance(curves, Curve) else curves
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(c, Curve) for c in listed):
        raise TypeError("curves must be a Curve, or a list or dict of them. Pass lal.curve(losses).")
    rows: list[tuple[np.ndarray, np.ndarray]] = []
    for item in listed:
        limits, alphas = (np.asarray(x, float).reshape(-1, x.shape[-1]) for x in item)
        if np.isnan(limits).any() or np.isnan(alphas).any():
            raise ValueError("curves holds NaN, from a NaN loss or an invalid level. Leave that curve out.")
        rows += zip(limits, alphas, strict=True)
    return rows


def _logarithmic(ax: Axes, limits: np.ndarray) -> None:
    if (limits > 0).all():
        ax.set_xscale("log")
    else:  # a plain log axis would hide zero and negative losses
        sizes = np.abs(limits[np.isfinite(limits) & (limits != 0)])
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())) if len(sizes) else 1.0)


def _mark_mean(ax: Axes, losses: np.ndarray, color: ColorType, is_crowded: bool) -> None:
    if not len(losses) or not np.isfinite(losses).all():
        return
    if is_crowded:  # a tick at the top edge, since many lines would hide the curves
        ax.axvline(losses.mean(), ymin=0.95, color=color, linewidth=1)
    else:
        ax.axvline(losses.mean(), color=color, linestyle="--", linewidth=1)


def _draw_histogram(ax: Axes, losses: np.ndarray, color: ColorType, opacity: float) -> None:
    finite = losses[np.isfinite(losses)]
    if len(finite):
        scale = ax.xaxis.get_transform()
        edges = scale.inverted().transform(np.histogram_bin_edges(scale.transform(finite), 25)).tolist()
        # The round trip through a logarithm must not push the extremes out.
        edges[0], edges[-1] = min(edges[0], finite.min()), max(edges[-1], finite.max())
        ax.hist(finite, edges, weights=np.full(len(finite), 1 / len(losses)), color=color, alpha=opacity)


def _tick_losses(ax: Axes, has_finite_limit: bool) -> None:
    if has_finite_limit and ax in _without_ticks:
        _without_ticks.remove(ax)
        ax.tick_params(axis="x", which="both", bottom=True, labelbottom=True)
    elif not np.isfinite(ax.dataLim.intervalx).any():
        _without_ticks.add(ax)
        ax.tick_params(axis="x", which="both", bottom=False, labelbottom=False)


def _mark_infinite(ax: Axes, tails: list[tuple[Any, float, Any]]) -> None:
    left, right = ax.get_xlim()
    for start, alpha, color in tails:
        span = [left if start is None else start, right]
        ax.plot(span, [alpha, alpha], color=color, linestyle=":", scalex=False)
        ax.plot(
            [1], [alpha], ">", color=color, transform=ax.get_yaxis_transform(), clip_on=False, scalex=False
        )
    if tails:
        ax.plot([], [], ":>", color="gray", label=r"no finite limit at a smaller $\alpha$", scalex=False)
