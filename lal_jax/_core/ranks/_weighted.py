"""The limit on one new loss under covariate shift (Tibshirani, Barber, Candès and Ramdas, 2019)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, order
from lal_jax._core.inputs import AnyArray
from lal_jax._core.ranks._levels import alpha_ratio
from lal_jax._core.ranks._ranks import Levels, limit_ranks
from lal_jax._core.ranks._sample import Sample


def weigh(sample: Sample, weights: AnyArray, levels: Levels) -> dict[str, Any]:
    """All that a limit needs besides the new input's weight. The weights broadcast to the losses."""
    message = "weights must be finite and at least 0, with no NaN."
    inputs.require(inputs.is_nonnegative, message, weights, where=sample.mask)
    weights, exponent = inputs.zero_masked(weights, sample.mask), 0
    if isinstance(weights, np.ndarray) and weights.dtype == np.float64:
        exponent = -np.frexp(np.nanmax(weights, initial=0))[1]  # only ratios matter, so bring them near 1
        weights = np.ldexp(weights, exponent)
    return {
        **sample._asdict(),
        "weights": inputs.as_floats(weights, "weights", rounding="up"),
        "exponent": np.int32(exponent),
        "alpha": alpha_ratio(levels.alpha).value,
        "plain_ranks": limit_ranks(sample.counts(len(levels.shape)), levels),
    }


def weighted_limits(weighed: dict[str, Any], new_weights: AnyArray, name: str) -> jax.Array:
    """The batch's axes, then those of the new weights, then alpha's."""
    inputs.require(lambda w: w >= 0, f"{name} must be at least 0, with no NaN.", new_weights)
    exponent = weighed["exponent"]
    if not inputs.is_concrete(new_weights, exponent):
        new_weights = jnp.ldexp(inputs.as_floats(new_weights, name, rounding="up"), exponent)
    elif exponent or new_weights.dtype == np.float64:
        scaled = np.ldexp(np.asarray(new_weights, float), int(exponent))
        new_weights = np.where(scaled > 1e30, np.inf, scaled)
    weights = inputs.common_dtype(weighed["weights"], inputs.as_floats(new_weights, name, rounding="up"))
    sample = Sample(*(weighed[field] for field in Sample._fields))
    limits = _limits(sample, weights[0], weights[1], weighed["alpha"], weighed["plain_ranks"])
    if inputs.all_infinite(limits):
        inputs.warn(
            "Every limit is infinite, for want of data. A finite one needs the weights to sum to at least "
            "(1 - alpha) / alpha times the new input's."
        )
    return limits


@jax.jit
def _limits(
    sample: Sample,
    weights: jax.Array,
    test_weight: jax.Array,
    alpha: jax.Array,
    plain_ranks: jax.Array,
) -> jax.Array:
    *batch, n = sample.losses.shape
    new, level = test_weight.reshape(-1, 1), alpha.astype(weights.dtype).reshape(1, -1)
    level *= 1 + 4 * jnp.finfo(level.dtype).eps  # an exact tie with alpha counts as met

    def one_row(
        losses: jax.Array, weights: jax.Array, used: jax.Array, plain: jax.Array, bound: jax.Array
    ) -> jax.Array:
        rising, weights = order.argsort(losses), jnp.where(used, weights, 0)
        largest = jnp.max(weights, initial=jnp.finfo(weights.dtype).tiny)
        # The k-th smallest loss is a limit if the weight above it, with the new loss's, is at most alpha.
        above = jnp.pad(jnp.cumsum(weights[rising][::-1] / largest), (1, 0))
        allowed = level * above[-1] - (1 - level) * jnp.minimum(new / largest, 1e30)
        k = jnp.maximum(n + 1 - jnp.searchsorted(above, allowed, "right").astype(int), 1)
        equal = jnp.all(weights == largest, where=used) & (new == largest)
        k = jnp.where(equal, plain[None].astype(int), k)
        beyond = (k > used.sum()) | (above[-1] == 0)
        limits = jnp.where(beyond, bound, jnp.pad(losses[rising], (0, 1))[k - 1])
        valid = (
            inputs.is_nonnegative(weights).all()
            & ~jnp.isnan(losses).any()
            & ~jnp.isnan(bound)
            & (new >= 0)
            & (plain > 0)[None]
        )
        return jnp.where(valid, limits, jnp.nan)

    used = jnp.broadcast_to(True if sample.mask is None else sample.mask, sample.losses.shape)
    rows = sample.filled(), jnp.broadcast_to(weights, used.shape), used
    plain = plain_ranks.reshape(*plain_ranks.shape[: len(batch)], alpha.size)
    limits = jnp.vectorize(one_row, signature="(n),(n),(n),(a),()->(t,a)")(
        *rows, plain, sample.bound()[..., 0]
    )
    return limits.reshape(*batch, *test_weight.shape, *alpha.shape)
