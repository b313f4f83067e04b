"""Plain summaries that several methods report."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs


def largest_magnitude(values: jax.Array, axis: int) -> jax.Array:
    """A size by which to divide values before squaring them, so that the squares stay in range."""
    xp = programs.array_module(values)
    largest = xp.max(xp.abs(programs.stop_gradient(values)), axis=axis, keepdims=True, initial=0)
    return xp.where((largest > 0) & (largest < np.inf), largest, 1)


def euclidean_norm(values: jax.Array, axis: int) -> jax.Array:
    xp = programs.array_module(values)
    unit = largest_magnitude(values, axis)
    return unit.squeeze(axis) * xp.sqrt(xp.square(values / unit).sum(axis=axis))


@jax.jit
def mean_and_error(values: jax.Array, mask: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
    """The mean along the last axis and its standard error, which is inf where it cannot be estimated."""
    mask = jnp.broadcast_to(True if mask is None else mask, values.shape)
    n = mask.sum(axis=-1).astype(values.dtype)
    rough = jnp.where(mask, values, 0).sum(axis=-1) / n
    deviations = jnp.where(mask & jnp.isfinite(rough)[..., None], values - rough[..., None], 0)
    correction = deviations.sum(axis=-1) / n
    spread = euclidean_norm(jnp.where(mask, deviations - correction[..., None], 0), -1)
    error = jnp.where((n > 1) & jnp.isfinite(rough), spread / jnp.sqrt((n - 1) * n), jnp.inf)
    return rough + correction, jnp.where(jnp.isnan(rough), jnp.nan, error)


def linear_quantiles(ordered: jax.Array, shares: jax.Array) -> jax.Array:
    """Linear quantiles of ordered rows (..., n) at shares (..., L). These carry no guarantee."""
    xp = programs.array_module(ordered, shares)
    position = xp.clip(shares, 0, 1) * (ordered.shape[-1] - 1)
    places = (xp.nan_to_num(rounded(position)).astype(int) for rounded in (xp.floor, xp.ceil))
    first, second = (xp.take_along_axis(ordered, place, -1) for place in places)
    between = first + (position - xp.floor(position)) * (second - first)
    return xp.where(xp.isinf(first), first, xp.where(xp.isinf(second), second, between))
