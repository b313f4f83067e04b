"""A bound on the mean loss, such as an error rate."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs
from lal_jax._core.inputs import ArrayLike


def mean_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    upper: ArrayLike,
    lower: ArrayLike = 0.0,
    method: str = "gaffke",
    axis: inputs.Axis = -1,
    where: ArrayLike | None = None,
    key: jax.Array | None = None,
) -> jax.Array:
    """A value that the true mean loss stays under, with probability 1 - alpha.

    The losses must be held out and iid, and lie in a range `lower` to `upper` that is known in advance.
    "gaffke" is the tightest method, and is Clopper and Pearson's on 0/1 losses; its proof is recent.
    "hoeffding_bentkus" and "betting" are refereed. "betting" needs a `key`, with which it shuffles the
    losses.

    The result has the other axes of `losses`, then alpha's.

    >>> f"{lal.mean_limit(jnp.arange(1000) < 10, 0.05, upper=1):.4f}"
    '0.0169'
    """
    inputs.check_option(method, guarantees.MEAN_BOUNDS, "method")
    if method == "betting" and key is None:
        raise TypeError('method="betting" needs key=, since sorted losses would void its guarantee.')
    if method != "betting" and key is not None:
        inputs.warn(f'key has no effect with method="{method}". Only "betting" draws anything.')
    inputs.require_finite(inputs.as_array(upper, "upper"), "upper")
    sample = guarantees.as_sample(losses, axis=axis, where=where, upper=upper)
    lower = inputs.as_floats(lower, "lower", rounding="down")
    inputs.require_finite(lower, "lower")
    inputs.check_broadcasts_to(lower, sample.losses.shape[:-1], "lower")
    lower = inputs.with_ndim(lower[..., None], sample.losses.ndim)
    inputs.require(np.less, "lower must be below upper.", lower, sample.upper)
    message = "lower must bound every loss, but losses falls below it."
    inputs.require(np.greater_equal, message, sample.losses, lower, where=sample.mask)
    alpha = guarantees.as_alpha(alpha)
    alpha = inputs.as_floats(
        alpha.astype(float) if inputs.is_concrete(alpha) else alpha, "alpha", rounding="down"
    )
    return _mean_limit(sample, lower, alpha, inputs.as_key(key) if method == "betting" else None, method)


@functools.partial(jax.jit, static_argnames="method")
def _mean_limit(
    sample: guarantees.Sample, lower: jax.Array, alpha: jax.Array, key: jax.Array | None, method: str
) -> jax.Array:
    losses, dtype = sample.losses, sample.losses.dtype
    used = jnp.broadcast_to(True if sample.mask is None else sample.mask, losses.shape)
    lower, upper = lower.astype(dtype), sample.bound()
    valid = (
        jnp.all(losses >= lower, axis=-1, keepdims=True, where=used)
        & (lower < upper)
        & jnp.isfinite(upper - lower)
    )
    shares = jnp.where(used & valid, jnp.clip((losses - lower) / (upper - lower), 0, 1), 0)
    if key is not None:
        shuffled = jax.random.permutation(key, losses.shape[-1])
        shares, used = shares[..., shuffled], used[..., shuffled]

    def one_row(shares: jax.Array, counts: jax.Array) -> jax.Array:
        padded = [jnp.pad(x, (0, 1)) for x in (shares, counts)]  # so that no row is empty
        return jax.lax.map(lambda level: guarantees.MEAN_BOUNDS[method](*padded, level), levels)

    levels = alpha.astype(dtype).ravel()
    bounds = jnp.vectorize(one_row, signature="(n),(n)->(l)")(shares, used.astype(dtype))
    room = 16 * jnp.finfo(dtype).eps
    limits = lower + (upper - lower) * bounds * (1 + room)
    limits = jnp.minimum(limits + room * jnp.abs(lower), upper)
    valid = valid & inputs.with_ndim(guarantees.is_probability(levels), valid.ndim)
    return jnp.where(valid, limits, jnp.nan).reshape(losses.shape[:-1] + alpha.shape)
