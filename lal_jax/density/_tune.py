"""Algorithm 1 of Lei, Robins and Wasserman: choose the bandwidth on one half, build the set on the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics, order, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.density import _volume
from lal_jax.density._kernels import KERNELS, KernelName
from lal_jax.density._model import KernelModel, Set, as_bandwidths, fit_checked
from lal_jax.density._points import as_points, remember_sample

_FACTORS = np.geomspace(0.35, 4, 12)  # times Scott's rule
_RESOLUTION = {1: 2048, 2: 96}
_SAMPLES = 4000
_MOST_MOVES = 7


@results.printable
class Tuning(NamedTuple):
    """A model with a tuned bandwidth, and how that was chosen.

    Attributes:
        model: The model, fitted on the second half of the points.
        bandwidth: Its bandwidth.
        bandwidths: The candidates.
        volumes: The volume of each candidate's set on the first half. They have no gradient.
    """

    model: KernelModel
    bandwidth: jax.Array
    bandwidths: jax.Array
    volumes: jax.Array


def tune(
    key: Key,
    points: ArrayLike,
    alpha: ArrayLike,
    bandwidths: ArrayLike | None = None,
    *,
    kernel: KernelName = "gaussian",
    which: Set = "conformal",
) -> Tuning:
    """Fit with the bandwidth that gives the smallest set, keeping the guarantee of `fit`.

    A compact kernel's bandwidth gets volume `inf` if it comes close to leaving the whole space; if all do,
    the largest is used.

    The default candidates lie around Scott's rule, $h = s n^{-1/(d+4)}$ for a column with spread s. If a
    column has distant clusters, their own spread is tried too.

    Args:
        key: Draws the half that chooses the bandwidth. The other half builds the model.
        points: `(n, d)`, or `(n,)` for d = 1.
        alpha: The chance that the next point falls outside the set.
        bandwidths: The candidates, `(H,)` or `(H, d)`. By default 12 multiples of each column's spread, which
            move on while the best lies at their edge.
        kernel: "gaussian" or "epanechnikov".
        which: The set whose volume counts, as in `KernelModel.contains`.

    Returns:
        A `Tuning`.

    Examples:
        >>> points = jax.random.normal(jax.random.key(0), (200,))
        >>> lal.density.tune(jax.random.key(1), points, 0.1).model.contains([0.0, 4.0], 0.1).tolist()
        [True, False]

    References:
        Lei, Robins and Wasserman (2013), Distribution-Free Prediction Sets, Algorithm 1.
        doi:10.1080/01621459.2012.751873
    """
    inputs.check_columns("points", points, "bandwidths", bandwidths)
    key, given, points = inputs.as_key(key), points, as_points(points)
    inputs.check_option(kernel, KernelName, "kernel")
    inputs.check_option(which, Set, "which")
    if len(points) < 2:
        raise ValueError("points must have at least 2 rows, one for each half; got 1.")
    if bandwidths is not None:
        bandwidths = as_bandwidths(bandwidths, "bandwidths", points)
        if bandwidths.ndim == 0 or bandwidths.size == 0 or bandwidths.shape[1:] not in ((), points.shape[1:]):
            raise ValueError(f"bandwidths must be (H,) or (H, {points.shape[1]}), got {bandwidths.shape}.")
    alpha = inputs.as_scalar(ranks.as_alpha(alpha), "alpha")
    tuning, log_volume = _tune(key, points, _needed_in_half(points, alpha), bandwidths, kernel, which)
    advice = "The bandwidth was chosen by logarithms, which are unaffected: see model.log_volume."
    _volume.warn_if_out_of_range(log_volume, "The least of volumes", advice)
    inputs.remember_columns(tuning.model, given)
    remember_sample(tuning.model, points)
    return tuning


def _needed_in_half(points: AnyArray, alpha: ArrayLike) -> AnyArray:
    """`needed_count` for the half that chooses, with a warning that counts the points of both halves."""
    half, levels = len(points) // 2, ranks.as_levels(alpha)
    rank = ranks.limit_ranks(half, levels)
    if inputs.is_concrete(points, rank) and rank > half:
        least = 2 * int(ranks.calibration_sizes(levels))
        inputs.warn(
            f"Every set is the whole space on the half that chooses the bandwidth, for want of data: n is "
            f"{len(points):,}, and for two halves this alpha needs n >= {least:,}."
        )
    return half + 1 - rank


@jax.jit(static_argnames=("kernel", "which"))
def _tune(
    key: Key,
    points: jax.Array,
    needed: jax.Array,
    bandwidths: jax.Array | None,
    kernel: KernelName,
    which: Set,
) -> tuple[Tuning, jax.Array]:
    """The tuning, and the log volume of its choice."""
    split_key, volume_key = jax.random.split(key)
    first, second = jnp.split(jax.random.permutation(split_key, points), [len(points) // 2])
    fixed = lax.stop_gradient(first)

    def log_volume(bandwidth: jax.Array, caution: jax.Array | float = 1.5) -> jax.Array:
        region = fit_checked(fixed, bandwidth, kernel)._region(needed, which)
        if resolution := _RESOLUTION.get(points.shape[1]):
            value = _volume.on_grid(region, resolution)
        else:
            value = _volume.by_sampling(region, volume_key, _SAMPLES).value
        if not KERNELS[kernel].compact:
            return value
        # The final set is the whole space if `needed` points are isolated. Looking at the second half to
        # avoid that would void the guarantee, so the first must be far from it.
        isolated = jnp.sum(fit_checked(fixed, bandwidth / caution, kernel).scores == -jnp.inf)
        return jnp.where(4 * isolated > needed.astype(isolated.dtype), value + jnp.inf, value)

    if bandwidths is None:
        candidates, logs = _search(log_volume, first, kernel)
    else:
        candidates, logs = bandwidths, lax.map(log_volume, lax.stop_gradient(bandwidths))
    best = _best(candidates, logs)
    bandwidth = jnp.where(jnp.isnan(logs).any() | ~jnp.isfinite(points).all(), jnp.nan, candidates[best])
    volumes = _volume.without_derivative(jnp.exp(logs), (points, bandwidths))
    return Tuning(fit_checked(second, bandwidth, kernel), bandwidth, candidates, volumes), logs[best]


def _best(candidates: jax.Array, logs: jax.Array) -> jax.Array:
    largest = jnp.argmax(jnp.log(candidates).reshape(len(candidates), -1).sum(axis=1))
    return jnp.where(
        jnp.isfinite(logs).any(), jnp.argmin(jnp.where(jnp.isfinite(logs), logs, jnp.inf)), largest
    )


def _search(
    log_volume: Callable[..., jax.Array], points: jax.Array, kernel: KernelName
) -> tuple[jax.Array, jax.Array]:
    """Candidates and their log volumes.

    They start from the columns' spreads, then from the spreads within clusters if those are far smaller.
    While the best is at an edge, they slide that way. A move must gain more than chance would.
    """
    factors = _factors(len(points), points.shape[1], kernel).astype(points.dtype)
    spreads = _spreads(points)
    whole, local = lax.stop_gradient(spreads)
    stride, least_gain = factors[-2] / factors[0], 1.5 / len(points) ** 0.5

    def move(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        moves, _, spread, candidates, logs, is_local = state
        tried = factors[:, None] * spread[None]
        caution = jnp.where(moves == 0, 1.5, 4).astype(tried.dtype)  # more tries, more chances to be misled
        found = lax.map(lambda bandwidth: log_volume(bandwidth, caution), tried)
        better = (moves == 0) | (found.min() < logs.min() - least_gain)
        candidates, logs = jnp.where(better, tried, candidates), jnp.where(better, found, logs)
        best, clustered = _best(candidates, logs), (local < whole).any()
        onward = candidates[0] / factors[0] * jnp.where(best == 0, 1 / stride, stride)
        slides = ((best == 0) | (best == len(tried) - 1)) & (better | (clustered & (moves == 1)))
        restarts = clustered & (moves == 0)
        is_local |= clustered & (moves == 1) & better
        return moves + 1, slides | restarts, jnp.where(restarts, local, onward), candidates, logs, is_local

    start = factors[:, None] * whole[None]
    first: tuple[jax.Array, ...] = (
        jnp.zeros_like(whole[0], int),
        jnp.ones_like(whole[0], bool),
        whole,
        start,
        jnp.zeros_like(start[:, 0]),
        jnp.zeros_like(whole[0], bool),
    )
    last = lax.while_loop(lambda state: state[1] & (state[0] <= _MOST_MOVES), move, first)
    candidates, logs, is_local = last[3:]
    # The candidates are fixed multiples of the spreads that they started from.
    origin = jnp.where(is_local, spreads[1], spreads[0])
    return numerics.with_derivative_of(candidates, candidates * jnp.log(origin)[None]), logs


def _spreads(points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's spread, and the same from the typical width of a tenth of its values, if far smaller."""
    n, shifted = len(points), points - points[:1]  # so that a constant column has no spread at all
    is_constant = (shifted == 0).all(axis=0, keepdims=True)
    shifted = jnp.where(is_constant, 0, shifted)  # a norm has no derivative at 0
    ordered = order.sort(shifted.T)
    sd = numerics.euclidean_norm(shifted - shifted.mean(axis=0, keepdims=True), 0) / n**0.5
    robust = (ordered[:, 9 * n // 10] - ordered[:, n // 10]) / 2.56
    whole = jnp.where(robust > 0, jnp.minimum(robust, sd), jnp.where(sd == 0, 1, sd))
    if (tenth := n // 10) < 2:
        return whole, whole
    widths = ordered[:, tenth:] - ordered[:, :-tenth]
    local = order.order_statistics(widths, jnp.array([(n - tenth) // 2]))[:, 0] / 0.31  # as for a normal
    return whole, jnp.where((local > 0) & (4 * local < whole), local, whole)


def _factors(n: int, d: int, kernel: KernelName) -> np.ndarray:
    factors = _FACTORS * KERNELS[kernel].width * n ** (-1 / (d + 4))
    if KERNELS[kernel].compact:  # it must reach a neighbour, and distances grow with the dimension
        return factors * np.geomspace(1, max(2, d**0.5), len(factors))
    return factors
