"""The four bootstrap intervals."""

from __future__ import annotations

import importlib
from typing import Literal, TypeAlias

import jax
import numpy as np

from lal_jax._core import inputs, native, numerics, order, programs, ranks
from lal_jax._core.ranks import Interval
from lal_jax.resampling._data import Alternative

Method: TypeAlias = Literal["basic", "percentile", "bca", "studentized"]


@native.on_host_or_jit
def interval(
    estimate: jax.Array,
    errors: jax.Array,
    standard_error: jax.Array,
    extra: jax.Array | None,
    alpha: jax.Array,
    *,
    method: Method,
    alternative: Alternative,
) -> Interval:
    """`extra` is the acceleration for BCa, and the studentized replicates for that method."""
    xp = programs.array_module(estimate)
    tail = alpha.astype(estimate.dtype).ravel() / (2 if alternative == "two-sided" else 1)
    tails = xp.broadcast_to(tail, estimate.shape + tail.shape)
    centre, values = estimate[..., None], xp.moveaxis(errors, 0, -1)

    if method == "studentized":
        assert extra is not None
        lower, upper = _both_ends(xp.moveaxis(extra, 0, -1), tails, tails)
        low, high = (-xp.where(xp.isinf(t), t, t * standard_error[..., None]) for t in (upper, lower))
    elif method == "bca":
        assert extra is not None
        count = len(errors)
        below = xp.sum(1 - xp.sign(values), axis=-1, keepdims=True) / (2 * count)
        bias = _normal("ndtri", xp.clip(below, 0.5 / count, 1 - 0.5 / count))
        a = extra[..., None]
        low, high = _both_ends(values, _adjusted(tails, bias, a), _adjusted(tails, -bias, -a))
        low = _edge_if_massive(low, values.min(axis=-1, keepdims=True), values, tails)
        high = _edge_if_massive(high, values.max(axis=-1, keepdims=True), values, tails)
    else:
        low, high = _both_ends(values, tails, tails)
        if method == "basic":
            low, high = -high, -low
    low, high = -numerics.add_upward(-centre, -low), numerics.add_upward(centre, high)

    valid = inputs.with_ndim(ranks.is_probability(alpha).ravel(), low.ndim) & ~xp.isnan(low) & ~xp.isnan(high)
    ends = -np.inf if alternative == "less" else low, np.inf if alternative == "greater" else high
    return Interval(
        *(
            xp.where(valid, end, np.nan).astype(low.dtype).reshape(estimate.shape + alpha.shape)
            for end in ends
        )
    )


def _edge_if_massive(end: jax.Array, edge: jax.Array, values: jax.Array, tail: jax.Array) -> jax.Array:
    """If more than the tail's share of resamples tie at the edge, as for a minimum, none lie beyond it."""
    xp = programs.array_module(end)
    ties = xp.sum(values == edge, axis=-1, keepdims=True).astype(tail.dtype)
    massive = (ties > tail * values.shape[-1]) & (tail * (values.shape[-1] + 1) >= 1) & (ties >= 10)
    return xp.where(xp.isinf(end) & massive, edge, end)


def _adjusted(tail: jax.Array, bias: jax.Array, acceleration: jax.Array) -> jax.Array:
    xp = programs.array_module(tail)
    z = bias + _normal("ndtri", tail)
    return _normal("ndtr", bias + z / xp.maximum(1 - acceleration * z, 0))


def _both_ends(values: jax.Array, below: jax.Array, above: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The quantiles with these shares below and above them; infinite if a share is under one resample."""
    xp = programs.array_module(values)
    ordered, least = order.sort(values), (1 - 1e-5) / (values.shape[-1] + 1)
    low = numerics.linear_quantiles(ordered, below)
    high = numerics.linear_quantiles(ordered[..., ::-1], above)
    unknown = xp.isnan(ordered[..., -1:]) | xp.isnan(below)
    low, high = xp.where(below < least, -np.inf, low), xp.where(above < least, np.inf, high)
    return xp.where(unknown, np.nan, low), xp.where(unknown, np.nan, high)


def _normal(name: str, x: jax.Array) -> jax.Array:
    """The normal distribution function or its inverse, from SciPy for NumPy's arrays."""
    library = "jax.scipy" if isinstance(x, jax.Array) else "scipy"
    return getattr(importlib.import_module(f"{library}.special"), name)(x)
