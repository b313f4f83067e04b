"""Algorithm 1 of Lei, Robins and Wasserman: choose the bandwidth on one half, build the set on the other."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.density import _volume
from lal_jax.density._candidates import best_of, search
from lal_jax.density._floors import floors_of
from lal_jax.density._kernels import KERNELS, KernelName
from lal_jax.density._model import KernelModel, Set, as_bandwidths, fit_checked, warn_if_tiny
from lal_jax.density._names import remember_names
from lal_jax.density._points import as_points, remember_sample

_RESOLUTION = {1: 2048, 2: 96}
_SAMPLES = 4000


@results.printable
class Tuning(NamedTuple):
    """A model with a tuned bandwidth, and how that was chosen.

    Attributes:
        model: The model, fitted on the second half of the points.
        bandwidth: Its bandwidth.
        bandwidths: The candidates.
        volumes: The volume of each candidate's set on the first half. They have no gradient. With the
            default candidates, a value that repeats counts with the whole cell around it.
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
    column has distant clusters, their own spread is tried too. Where values repeat, the least volume is a
    set of pinpoints, so such a column's default candidates have a floor. For counts and rounded values it is
    their spacing, or a quarter of that for each step if they have under five values. If a few values fill
    over a fifth of a column of continuous others, it is Scott's rule for those. Binary and constant columns
    get one bandwidth, and so do such columns if the others are far too few to belong in the set. Above a
    floor, the smallest bandwidth whose volume is within 2% of the least is chosen.

    Args:
        key: Draws the half that chooses the bandwidth. The other half builds the model.
        points: `(n, d)`, or `(n,)` for d = 1.
        alpha: The chance that the next point falls outside the set.
        bandwidths: The candidates, `(H,)` or `(H, d)`. By default 12 multiples of each column's spread, which
            move on while the best lies at their edge. Your own are used as given.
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
    warn_if_tiny(tuning.bandwidth, "The chosen bandwidth")
    advice = "The bandwidth was chosen by logarithms, which are unaffected: see model.log_volume."
    _volume.warn_if_out_of_range(log_volume, "The least of volumes", advice)
    remember_names(tuning.model, given)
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
    floors = floors_of(first, KERNELS[kernel].width, needed)

    def log_volume(bandwidth: jax.Array, caution: jax.Array | float = 1.5) -> jax.Array:
        region = fit_checked(fixed, bandwidth, kernel)._region(needed, which)
        if bandwidths is None:
            region = lax.stop_gradient(floors).in_cells(region)
        if resolution := _RESOLUTION.get(points.shape[1]):
            value, _ = _volume.on_grid(region, resolution)
        else:
            value = _volume.by_sampling(region, volume_key, _SAMPLES).value
        if not KERNELS[kernel].compact:
            return value
        # The final set is the whole space if `needed` points are isolated. Looking at the second half to
        # avoid that would void the guarantee, so the first must be far from it.
        isolated = jnp.sum(fit_checked(fixed, bandwidth / caution, kernel).scores == -jnp.inf)
        return jnp.where(4 * isolated > needed.astype(isolated.dtype), value + jnp.inf, value)

    if bandwidths is None:
        candidates, logs = search(log_volume, first, floors, kernel)
        best = best_of(candidates, logs, floors.tie())
    else:
        candidates, logs = bandwidths, lax.map(log_volume, lax.stop_gradient(bandwidths))
        best = best_of(candidates, logs)
    bandwidth = jnp.where(jnp.isnan(logs).any() | ~jnp.isfinite(points).all(), jnp.nan, candidates[best])
    volumes = _volume.without_derivative(jnp.exp(logs), (points, bandwidths))
    return Tuning(fit_checked(second, bandwidth, kernel), bandwidth, candidates, volumes), logs[best]
