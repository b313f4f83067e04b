"""A bound on the mean loss, such as an error rate."""

from __future__ import annotations

import jax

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
    clusters: ArrayLike | None = None,
    max_size: ArrayLike | None = None,
) -> jax.Array:
    """A value that the true mean loss stays under, with probability 1 - alpha.

    The losses must be held out and iid, and lie in a range `lower` to `upper` that is known in advance.
    "gaffke" is the tightest method, and is Clopper and Pearson's on 0/1 losses; its proof is recent.
    "hoeffding_bentkus" and "betting" are refereed. "betting" needs a `key`, with which it shuffles the
    losses.

    `clusters` and `max_size` are as in `cluster_limit`. The result has the other axes of `losses`, then
    alpha's.

    >>> f"{lal.mean_limit(jnp.arange(1000) < 10, 0.05, upper=1):.4f}"
    '0.0169'
    """
    guarantees.check_mean_method(method, key, max_size)
    if method != "betting" and key is not None:
        inputs.warn(f'key has no effect with method="{method}". Only "betting" draws anything.')
    bounded = guarantees.as_bounded(losses, lower, upper, clusters, max_size, axis=axis, where=where)
    alpha = guarantees.as_alpha(alpha)
    alpha = inputs.as_floats(
        alpha.astype(float) if inputs.is_concrete(alpha) else alpha, "alpha", rounding="down"
    )
    return guarantees.mean_limits(bounded, alpha, inputs.as_key(key) if method == "betting" else None, method)
