"""Conformal p-values."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, order, ranks
from lal_jax._core.inputs import ArrayLike, Key


def p_value(losses: ArrayLike, new_losses: ArrayLike, *, key: Key | None = None) -> jax.Array:
    """The share of the losses and the new one that are at least as large as the new one.

        p = (1 + sum_i [L_i >= L_{n+1}]) / (n + 1)

    For an exchangeable new loss, $P(p <= alpha) <= alpha$.

    Args:
        losses: Held-out losses or anomaly scores, `(n,)`.
        new_losses: The new ones, in any shape.
        key: Breaks ties at random, which makes p exactly uniform.

    Returns:
        A p-value for each new loss.

    Examples:
        >>> lal.conformal.p_value([1, 2, 3], [0, 3, 9]).tolist()
        [1.0, 0.5, 0.25]

    References:
        Shafer and Vovk (2008), A Tutorial on Conformal Prediction. arXiv:0706.3188
    """
    losses = ranks.as_sample(losses, maskable=False).losses
    if losses.ndim != 1:
        advice = "Ravel it." if losses.shape[-1] == 1 else "Use jax.vmap for several samples."
        raise ValueError(f"losses must be (n,), got {losses.shape}. {advice}")
    # The losses may have been rounded either way, so both floats next to a new one tie with it.
    down, up = (inputs.as_floats(new_losses, "new_losses", rounding=side) for side in ("down", "up"))
    inputs.require_no_nan(up, "new_losses")
    return _p_value(*inputs.common_dtype(losses, down, up), None if key is None else inputs.as_key(key))


@jax.jit
def _p_value(losses: jax.Array, down: jax.Array, up: jax.Array, key: Key | None) -> jax.Array:
    count = order.count_at_most(-losses, -down.ravel()).reshape(up.shape) + 1
    if key is not None:
        larger = len(losses) - order.count_at_most(losses, up.ravel()).reshape(up.shape)
        tied = (count - larger).astype(up.dtype)
        count = larger.astype(up.dtype) + (1 - jax.random.uniform(key, up.shape, up.dtype)) * tied
    p = numerics.exact_ratio(count, len(losses) + 1).astype(up.dtype)
    return jnp.where(jnp.isnan(up) | jnp.isnan(losses).any(), jnp.nan, p)
