"""Intervals around predictions: their scores, and their ends. Rounding never loses a tie at an end."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, results
from lal_jax._core.inputs import AnyArray, ArrayLike


@results.printable
class Interval(NamedTuple):
    """The values from `low` to `high`, with both ends.

    Attributes:
        low: The lower ends.
        high: The upper ends.
    """

    low: jax.Array
    high: jax.Array


def as_range(low: ArrayLike, high: ArrayLike | None = None, name: str = "prediction") -> list[AnyArray]:
    """The floats on either side of a prediction, or of a pair of quantiles."""
    named = [(low, name)] * 2 if high is None else [(low, "low"), (high, "high")]
    ends = [inputs.as_floats(*named[0], rounding="down"), inputs.as_floats(*named[1], rounding="up")]
    for end, (given, own_name) in zip(ends, named, strict=True):
        inputs.require_finite(end, own_name, given=given)
    if ends[0].shape != ends[1].shape:
        raise ValueError(f"low and high must have one shape, got {ends[0].shape} and {ends[1].shape}.")
    return ends


def residuals(
    y: ArrayLike, low: ArrayLike, high: ArrayLike | None, scale: ArrayLike | None
) -> tuple[jax.Array, jax.Array]:
    """The scores, and the rule's room."""
    observed, predicted = as_range(y, name="y"), as_range(low, high)
    if observed[0].ndim == 0 or observed[0].shape != predicted[0].shape:
        raise ValueError(
            f"y and the predictions must both be (n,), or both (n, outputs); "
            f"got {observed[0].shape} and {predicted[0].shape}."
        )
    return _residuals(
        *inputs.common_dtype(*observed, *predicted),
        as_scale(scale, observed[0].shape, observed[0].shape[1:]),
    )


def as_scale(scale: ArrayLike | None, shape: tuple[int, ...], outputs: tuple[int, ...]) -> AnyArray | None:
    if scale is None:
        return None
    scale = inputs.as_floats(scale, "scale")
    if outputs and scale.shape == outputs:  # one unit for each output
        scale = inputs.with_ndim(scale, len(shape))
    elif scale.shape != shape:
        raise ValueError(f"scale must have the predictions' shape, {shape}; got {scale.shape}.")
    inputs.require(_is_scale, "scale must be finite and above 0.", scale)
    return scale


def _is_scale(scale: AnyArray) -> AnyArray:
    return (scale > 0) & (scale < math.inf)


@jax.jit
def _residuals(
    y_down: jax.Array, y_up: jax.Array, low: jax.Array, high: jax.Array, scale: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    eps = jnp.finfo(low.dtype).eps
    scores = jnp.maximum(numerics.add_upward(low, -y_down), numerics.add_upward(y_up, -high))
    scores = jnp.where(jnp.isfinite(y_up) & jnp.isfinite(low) & jnp.isfinite(high), scores, jnp.nan)
    if scale is not None:
        scores = jnp.where(_is_scale(scale), scores / scale.astype(scores.dtype) * (1 + 4 * eps), jnp.nan)
    return scores, jnp.where((y_down < y_up).any(), 2 * eps, 0)


@jax.jit
def widened(
    margin: jax.Array, room: jax.Array, low: jax.Array, high: jax.Array, scale: jax.Array | None
) -> Interval:
    """The values whose score is at most `margin`, which has the predictions' axes and then the levels'."""
    margin, room, low, high = inputs.common_dtype(margin, room, low, high)
    level_ndim = margin.ndim - low.ndim
    margin += room * jnp.where(jnp.isinf(margin), 0, jnp.abs(margin))
    if scale is not None:
        margin = margin * inputs.with_trailing(
            jnp.where(_is_scale(scale), scale.astype(margin.dtype), jnp.nan), level_ndim
        )
    low, high = (
        inputs.with_trailing(jnp.where(jnp.isfinite(x), x + side * room * jnp.abs(x), jnp.nan), level_ndim)
        for x, side in ((low, -1), (high, 1))
    )
    return Interval(low - margin, high + margin)
