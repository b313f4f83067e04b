"""Limits for every beta at once, and the bound on the tail's mean that follows (Snell et al., 2023)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs, programs
from lal_jax._core.inputs import ArrayLike
from lal_jax.limits._tail import tail_bound


@programs.public("lal_jax")
class Band(NamedTuple):
    """At least a fraction `beta[..., j]` of all future losses stay under `limit[..., j]`, for every j.

    Attributes:
        beta: The fractions, rising along the last axis.
        limit: The limit for each.
    """

    beta: jax.Array
    limit: jax.Array

    def at(self, beta: ArrayLike) -> jax.Array:
        """The limit for any fractions, even ones chosen after seeing the band.

        Args:
            beta: One fraction or an array of them.

        Returns:
            A limit for each sample, with one more axis for each of beta's.
        """
        beta = guarantees.as_beta(beta)
        return _read(
            self,
            inputs.as_floats(beta.astype(float) if beta.dtype == object else beta, "beta", rounding="up"),
        )


@jax.jit
def _read(band: Band, beta: jax.Array) -> jax.Array:
    wanted = beta.astype(band.beta.dtype).ravel()
    read = jnp.vectorize(lambda b, limits: limits[jnp.searchsorted(b, wanted)], signature="(n),(n)->(l)")
    limits = read(*band)
    valid = inputs.with_ndim(guarantees.is_fraction(wanted), limits.ndim)
    return jnp.where(valid, limits, jnp.nan).reshape(limits.shape[:-1] + beta.shape)


def band(
    losses: ArrayLike,
    alpha: float,
    *,
    beta_range: tuple[float, float] = (0.0, 1.0),
    axis: inputs.Axis = -1,
    upper: ArrayLike = math.inf,
) -> Band:
    """Limits on all quantiles of the loss that hold together, with probability 1 - alpha.

    The losses must be iid.

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        alpha: The chance that any of the limits fails. It cannot be an argument of a `jit`.
        beta_range: The fractions that matter. A narrower range tightens the band inside it.
        axis: The axis or axes that hold the examples. None means all.
        upper: A known bound on the loss, which stands in when there are too few losses.

    Returns:
        A `Band` with n + 1 steps for each sample. The last is `upper` at beta 1.

    Examples:
        >>> lal.band(jnp.arange(1, 101), 0.05).at([0.5, 0.9, 0.99]).tolist()
        [65.0, 98.0, inf]
    """
    sample = guarantees.as_sample(losses, axis=axis, upper=upper, maskable=False)
    ends = _concrete(inputs.as_array(beta_range, "beta_range"), "beta_range")
    if ends.shape != (2,) or not 0 <= ends[0] <= ends[1] <= 1:
        raise ValueError(f"beta_range must be (low, high) with 0 <= low <= high <= 1, got {beta_range}.")
    level = inputs.as_scalar(_concrete(guarantees.as_alpha(alpha), "alpha"), "alpha")
    limits = guarantees.curve_of(sample).limit
    levels = _levels(sample.losses.shape[-1], float(level), *ends.tolist())
    if sample.upper is None and inputs.is_concrete(limits) and not levels[:-1].any():
        _warn_of_empty_band(float(level), ends[0])
    return Band(jnp.broadcast_to(jnp.asarray(levels, limits.dtype), limits.shape), limits)


def cvar_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike,
    upper: ArrayLike,
    axis: inputs.Axis = -1,
    method: str = "band",
) -> jax.Array:
    """A bound, with probability 1 - alpha, on the mean of the worst 1 - beta of future losses.

    The losses must be iid. alpha and beta cannot be arguments of a `jit`.

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        beta: 0.9 for the worst 10%, or 0 for the mean of all.
        upper: The largest loss that is possible.
        axis: The axis or axes that hold the examples. None means all.
        method: "band", or "gaffke", which is tighter for thousands of losses and rests on `mean_limit`.

    Returns:
        A bound for each sample, with more axes if alpha or beta are arrays.

    Examples:
        >>> round(float(lal.cvar_limit(jnp.linspace(0, 1, 1000), 0.05, beta=0.9, upper=1.0)), 2)
        0.97
    """
    sample = guarantees.as_sample(losses, axis=axis, upper=upper, maskable=False)
    alpha, beta = (
        _concrete(guarantees.as_alpha(alpha), "alpha"),
        _concrete(inputs.as_array(beta, "beta"), "beta"),
    )
    inputs.require(lambda b: (b >= 0) & (b < 1), "beta must lie in [0, 1): 0.9 is the worst 10%.", beta)
    shape, n = inputs.broadcast_shape(alpha=alpha, beta=beta), sample.losses.shape[-1]
    inputs.check_option(method, ("band", "gaffke"), "method")
    if method == "gaffke" and sample.upper is not None:
        inputs.require(
            lambda b: b > 0, 'With method="gaffke", beta must be above 0. For the mean, use mean_limit.', beta
        )
        bounds = [tail_bound(sample, float(a), float(b)) for a, b in np.broadcast(alpha, beta)]
        return jnp.stack(bounds, axis=-1).reshape(sample.losses.shape[:-1] + shape)
    weights = [
        np.diff(np.maximum(_levels(n, float(a), float(b), 1.0), b), prepend=b) / (1 - b)
        for a, b in np.broadcast(alpha, beta)
    ]
    limits = guarantees.curve_of(sample).limit
    if sample.upper is None:
        inputs.warn("Every limit is infinite, since no n bounds a mean without a finite upper.")
    return _average(limits, np.array(weights, limits.dtype).reshape(-1, n + 1)).reshape(
        limits.shape[:-1] + shape
    )


@jax.jit
def _average(limits: jax.Array, weights: jax.Array) -> jax.Array:
    weights = inputs.with_ndim(weights, limits.ndim + 1)
    terms = weights * jnp.where(weights > 0, limits[..., None, :], 0)
    rounding = 8 * jnp.finfo(terms.dtype).eps * jnp.abs(terms).sum(axis=-1)
    total = jnp.where(jnp.isinf(rounding), terms.sum(axis=-1), terms.sum(axis=-1) + rounding)
    return jnp.where(limits[..., -1:] == jnp.inf, jnp.inf, jnp.minimum(total, limits[..., -1:]))


def _levels(n: int, alpha: float, low: float, high: float) -> np.ndarray:
    from lal_jax.limits._berk_jones import bounds  # SciPy's special functions are slow to import

    top = np.float32(high)
    top = top if float(top) >= high else np.nextafter(top, np.float32(1))  # so that `at(high)` is inside
    return np.append(bounds(n, alpha, low, float(top)) if n else [], 1.0)


def _concrete(value: inputs.AnyArray, name: str) -> np.ndarray:
    if not inputs.is_concrete(value):
        raise TypeError(f"{name} cannot be traced: a band is calibrated on the host. Pass a Python number.")
    return np.asarray(value, float)


def _warn_of_empty_band(alpha: float, low: float) -> None:
    if low == 1:
        cure = "No n bounds all future losses, so start beta_range below 1."
    else:
        cure = f"It needs n >= {math.ceil(math.log(alpha) / math.log(low)) if low else 1:,}."
    inputs.warn(f"Every limit in beta_range is infinite, for want of data. {cure}")
