"""The LAL curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from matplotlib.typing import ColorType

from lal_jax._core import inputs, ranks
from lal_jax._core.ranks import Curve
from lal_jax.plot._marks import add_legend, axes_or_new, one_label_each
from lal_jax.plot._text import name_line


def curve(
    curves: Curve | Sequence[Curve] | Mapping[str, Curve],
    *,
    labels: str | Sequence[str] | None = None,
    mean: bool = True,
    log: bool = False,
    histogram: bool = False,
    alpha: float | None = None,
    max_alpha: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw limits across and alpha up, as steps.

    Below the least alpha that has a finite limit, a dotted line runs to an arrow at the right edge.

    Args:
        curves: A result of `lal.curve`, a batch or list of them, or a dict from label to curve.
        labels: A name for each curve.
        mean: Whether to mark the mean loss.
        log: Whether the loss axis is logarithmic.
        histogram: Whether to show the share of losses in each bin.
        alpha: Draws a guide at this alpha, and marks each curve's limit there.
        max_alpha: Zooms on the alphas up to this.
        ax: The axes to draw on. By default, a new figure's.

    Examples:
        >>> lal.plot.curve(lal.curve([3.0, 1.0, 2.0]), labels="model").get_xlabel()
        'loss'
    """
    if isinstance(curves, Mapping):
        labels = list(curves) if labels is None else labels
        curves = list(curves.values())
    rows, guide = _rows(curves), None if alpha is None else _as_share(alpha, "alpha")
    top_alpha = 1.0 if max_alpha == 1 else _as_share(max_alpha, "max_alpha")
    names = one_label_each(labels, len(rows))
    ax = axes_or_new(ax)
    if log:
        _logarithmic(ax, np.concatenate([limits for limits, _ in rows]))

    tails = []
    drawn: list[np.ndarray] = []
    for (limits, alphas), name in zip(rows, names, strict=True):
        finite = np.isfinite(limits)
        x, y = limits[finite], alphas[finite]
        top = np.min(alphas[limits == -np.inf], initial=1.0)
        (line,) = ax.step(np.r_[x[:1], x], np.r_[[top][: len(x)], y], where="post")
        name_line(line, name)
        if limits[-1] == np.inf:
            tails.append((x[-1] if len(x) else None, y[-1] if len(x) else top, line.get_color()))
        if guide is not None:
            _mark_limit(ax, limits[np.argmax(alphas <= guide * (1 + 1e-6))], guide, line.get_color())
        losses = limits[alphas > 0]  # alpha is 0 only at the bound and at masked steps
        if not any(np.array_equal(losses, other) for other in drawn):
            drawn.append(losses)
            _describe_losses(ax, losses, line.get_color(), mean, histogram)

    if mean and any(len(losses) and np.isfinite(losses).all() for losses in drawn):
        ax.plot([], [], color="gray", linestyle="--", linewidth=1, label="mean loss")
    if top_alpha < 1:
        _zoom(ax, np.concatenate([limits[alphas <= top_alpha] for limits, alphas in rows]))
    if guide is not None:
        ax.axhline(guide, color="black", linewidth=0.8, label=rf"$\alpha$ = {100 * guide:.3g}%")
    if histogram:
        shares = ax.secondary_yaxis("right")
        shares.set_ylabel("share of the losses in a bar")
        shares.yaxis.set_major_formatter(PercentFormatter(1.0))
    _mark_infinite(ax, tails)
    ax.set(
        xlabel="loss",
        ylabel=r"$\alpha$: chance that the limit fails",
        ylim=(-0.02 * top_alpha, 1.02 * top_alpha),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    add_legend(ax)
    return ax


def _as_share(value: float, name: str) -> float:
    return float(inputs.as_scalar(ranks.as_alpha(value, name), name))


def _mark_limit(ax: Axes, limit: float, alpha: float, color: ColorType) -> None:
    """The legend holds the figure, where several curves' figures cannot overlap."""
    place = ([limit], [alpha]) if np.isfinite(limit) else ([], [])
    ax.plot(*place, "o", color=color, markeredgecolor="black", zorder=5, label=f"limit: {limit:.3g}")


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


def _describe_losses(ax: Axes, losses: np.ndarray, color: ColorType, mean: bool, histogram: bool) -> None:
    finite = losses[np.isfinite(losses)]
    if mean and 0 < len(finite) == len(losses):
        ax.axvline(losses.mean(), color=color, linestyle="--", linewidth=1)
    if histogram and len(finite):
        scale = ax.xaxis.get_transform()
        edges = scale.inverted().transform(np.histogram_bin_edges(scale.transform(finite), 25)).tolist()
        # The round trip through a logarithm must not push the extremes out.
        edges[0], edges[-1] = min(edges[0], finite.min()), max(edges[-1], finite.max())
        ax.hist(finite, edges, weights=np.full(len(finite), 1 / len(losses)), color=color, alpha=0.25)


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
