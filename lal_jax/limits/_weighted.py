"""The limit on one new loss under covariate shift (Tibshirani, Barber, Candès and Ramdas, 2019)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs, order
from lal_jax._core.inputs import ArrayLike


def weighted_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    weights: ArrayLike,
    test_weight: ArrayLike,
    axis: int = -1,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
) -> jax.Array:
    """A value that one loss from a shifted input distribution stays under, with probability 1 - alpha.

    Only the inputs' distribution may shift, and the likelihood ratio of new to old must be known, up to a
    constant. `weights` holds it for each loss, and `test_weight` for each new input.

    weights is (n,) or broadcasts to `losses`. The result has the other axes of `losses`, then those of
    `test_weight`, then those of alpha.

    >>> lal.weighted_limit([1, 2, 3], 0.5, weights=[1, 1, 4], test_weight=[1, 9]).tolist()
    [3.0, inf]
    """
    losses = inputs.as_array(losses, "losses")
    sample, levels = (
        guarantees.as_sample(losses, axis=axis, where=where, upper=upper),
        guarantees.as_levels(alpha),
    )
    weights, test_weight = (
        inputs.as_array(weights, "weights"),
        inputs.as_array(test_weight, "test_weight"),
    )
    if weights.shape == sample.losses.shape[-1:]:
        weights = inputs.with_ndim(weights, losses.ndim)
    else:
        inputs.check_broadcasts_to(weights, losses.shape, "weights")
        weights = inputs.move_axis_last(inputs.with_ndim(weights, losses.ndim), axis)
    inputs.require(
        inputs.is_nonnegative,
        "weights must be finite and at least 0, with no NaN.",
        weights,
        where=sample.mask,
    )
    inputs.require(lambda w: w >= 0, "test_weight must be at least 0, with no NaN.", test_weight)
    weights, test_weight = _narrowed(inputs.zero_masked(weights, sample.mask), test_weight)
    plain_ranks = guarantees.limit_ranks(sample.counts(len(levels.shape)), levels)
    return _weighted_limit(
        sample, weights, test_weight, guarantees.alpha_ratio(levels.alpha).value, plain_ranks
    )


def _narrowed(weights: inputs.AnyArray, test_weight: inputs.AnyArray) -> list[inputs.AnyArray]:
    """Only ratios matter, so host weights are first brought near 1, by an exact power of 2."""
    if isinstance(weights, np.ndarray) and inputs.is_concrete(test_weight) and weights.dtype == np.float64:
        exponent = -np.frexp(np.nanmax(weights, initial=0))[1]
        weights, test_weight = (
            np.asarray(np.ldexp(np.asarray(x, float), exponent)) for x in (weights, test_weight)
        )
        test_weight = np.where(test_weight > 1e30, np.inf, test_weight)
    named = {"weights": weights, "test_weight": test_weight}
    return inputs.common_dtype(*(inputs.as_floats(x, name, rounding="up") for name, x in named.items()))


@jax.jit
def _weighted_limit(
    sample: guarantees.Sample,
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
