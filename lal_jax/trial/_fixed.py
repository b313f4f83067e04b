"""The design for a bound fixed in advance. At the null's boundary its statistic is standard normal."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from lal_jax._core import inputs
from lal_jax._core.inputs import AnyArray
from lal_jax.trial._design import LARGEST_N2, check_order
from lal_jax.trial._error import FEWEST_POINTS


def design(effect: jax.Array, alpha: AnyArray, power: AnyArray) -> tuple[jax.Array, jax.Array, jax.Array]:
    """n2, its power and the critical value. `effect` is the margin in standard deviations of one point."""
    check_order(alpha, power)
    n2, reached, critical = _design(effect, alpha.astype(effect.dtype), power.astype(effect.dtype))
    if inputs.is_concrete(n2) and n2 == 0:
        raise ValueError(
            f"bound is so near the estimate that the power cannot be reached with n2 up to {LARGEST_N2:,}. "
            "Claim a weaker bound, or lower the power."
        )
    return n2, reached, critical


@jax.jit
def _design(effect: jax.Array, alpha: jax.Array, power: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    critical = ndtri(alpha)
    n2 = jnp.maximum(jnp.ceil(jnp.square((ndtri(power) - critical) / effect)), FEWEST_POINTS)
    valid = (n2 <= LARGEST_N2) & (alpha < power)
    reached = ndtr(critical + effect * jnp.sqrt(n2))
    return jnp.where(valid, n2, 0).astype(int), jnp.where(valid, reached, jnp.nan), critical
