"""Plain summaries that several methods report."""

from __future__ import annotations

import jax
import jax.numpy as jnp


def largest_magnitude(values: jax.Array, axis: int) -> jax.Array:
    """A size by which to divide values before squaring them, so that the squares stay in range."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(values)), axis=axis, keepdims=True, initial=0)
    return jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)


def euclidean_norm(values: jax.Array, axis: int) -> jax.Array:
    unit = largest_magnitude(values, axis)
    return unit.squeeze(axis) * jnp.sqrt(jnp.square(values / unit).sum(axis=axis))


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
    position = jnp.clip(shares, 0, 1) * (ordered.shape[-1] - 1)
    first, second = (
        jnp.take_along_axis(ordered, f(position).astype(int), -1, mode="clip") for f in (jnp.floor, jnp.ceil)
    )
    between = first + (position - jnp.floor(position)) * (second - first)
    return jnp.where(jnp.isinf(first), first, jnp.where(jnp.isinf(second), second, between))
