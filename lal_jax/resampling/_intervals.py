"""The four bootstrap intervals."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from lal_jax._core import guarantees, inputs, numerics, order
from lal_jax._core.guarantees import Interval


@functools.partial(jax.jit, static_argnames=("method", "alternative"))
def interval(
    estimate: jax.Array,
    errors: jax.Array,
    standard_error: jax.Array,
    extra: jax.Array | None,
    alpha: jax.Array,
    method: str,
    alternative: str,
) -> Interval:
    """`extra` is the acceleration for BCa, and the studentized replicates for that method."""
    tail = alpha.astype(estimate.dtype).ravel() / (2 if alternative == "two-sided" else 1)
    tails = jnp.broadcast_to(tail, estimate.shape + tail.shape)
    centre, values = estimate[..., None], jnp.moveaxis(errors, 0, -1)

    if method == "studentized":
        assert extra is not None
        lower, upper = _both_ends(jnp.moveaxis(extra, 0, -1), tails, tails)
        low, high = (-jnp.where(jnp.isinf(t), t, t * standard_error[..., None]) for t in (upper, lower))
    elif method == "bca":
        assert extra is not None
        count = len(errors)
        below = jnp.sum(1 - jnp.sign(values), axis=-1, keepdims=True) / (2 * count)
        bias = ndtri(jnp.clip(below, 0.5 / count, 1 - 0.5 / count))
        a = extra[..., None]
        low, high = _both_ends(values, _adjusted(tails, bias, a), _adjusted(tails, -bias, -a))
        low, high = (
            _edge_if_massive(low, values.min(axis=-1, keepdims=True), values, tails),
            _edge_if_massive(high, values.max(axis=-1, keepdims=True), values, tails),
        )
    else:
        low, high = _both_ends(values, tails, tails)
        if method == "basic":
            low, high = -high, -low
    low, high = -numerics.add_upward(-centre, -low), numerics.add_upward(centre, high)

    valid = (
        inputs.with_ndim(guarantees.is_probability(alpha).ravel(), low.ndim)
        & ~jnp.isnan(low)
        & ~jnp.isnan(high)
    )
    ends = -jnp.inf if alternative == "less" else low, jnp.inf if alternative == "greater" else high
    return Interval(
        *(
            jnp.where(valid, end, jnp.nan).astype(low.dtype).reshape(estimate.shape + alpha.shape)
            for end in ends
        )
    )


def _edge_if_massive(end: jax.Array, edge: jax.Array, values: jax.Array, tail: jax.Array) -> jax.Array:
    """If more than the tail's share of resamples tie at the edge, as for a minimum, none lie beyond it."""
    ties = jnp.sum(values == edge, axis=-1, keepdims=True).astype(tail.dtype)
    massive = (ties > tail * values.shape[-1]) & (tail * (values.shape[-1] + 1) >= 1) & (ties >= 10)
    return jnp.where(jnp.isinf(end) & massive, edge, end)


def _adjusted(tail: jax.Array, bias: jax.Array, acceleration: jax.Array) -> jax.Array:
    z = bias + ndtri(tail)
    return ndtr(bias + z / jnp.maximum(1 - acceleration * z, 0))


def _both_ends(values: jax.Array, below: jax.Array, above: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The quantiles with these shares below and above them; infinite if a share is under one resample."""
    ordered, least = order.sort(values), (1 - 1e-5) / (values.shape[-1] + 1)
    low, high = (
        numerics.linear_quantiles(ordered, below),
        numerics.linear_quantiles(ordered[..., ::-1], above),
    )
    unknown = jnp.isnan(ordered[..., -1:]) | jnp.isnan(below)
    low, high = jnp.where(below < least, -jnp.inf, low), jnp.where(above < least, jnp.inf, high)
    return jnp.where(unknown, jnp.nan, low), jnp.where(unknown, jnp.nan, high)
