"""The CRPS of a sample of forecasts."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, order
from lal_jax._core.inputs import ArrayLike
from lal_jax.scores._arguments import FINITE, score


@score(y=FINITE, members=FINITE.along_last_axis())
def crps_ensemble(y: ArrayLike, members: ArrayLike, *, fair: bool = False) -> jax.Array:
    """E|X - y| - E|X - X'| / 2 over the M members along the last axis, in M log M time.

    `fair` leaves out each member's distance from itself, which makes the score unbiased for that of the
    distribution that the members were drawn from.

    >>> round(float(lal.scores.crps_ensemble(2, [1, 3, 6], fair=True)), 4)
    0.3333
    """
    size = members.shape[-1]
    if fair and size < 2:
        raise ValueError(f"fair=True needs at least 2 members along the last axis, got {members.shape}.")
    others = size - 1 if fair else size
    below = inputs.with_ndim(jnp.arange(size, dtype=members.dtype), members.ndim) + (0 if fair else 0.5)
    # As a sum of pinball losses of the sorted members, no term is negative and nothing cancels.
    gaps = order.sort(members) - y[..., None]
    return jnp.sum(gaps * jnp.where(gaps > 0, others - below, -below), axis=-1) * (2 / (size * others))
