"""The design for a bound fixed in advance. At the null's boundary its statistic is standard normal."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from lal_jax._core import inputs
from lal_jax.trial._design import LARGEST_N2, least_whole
from lal_jax.trial._error import FEWEST_POINTS


def check_reachable(n2: jax.Array) -> None:
    message = (
        f"bound is so near the estimate that the power cannot be reached with n2 up to {LARGEST_N2:,}. "
        "Claim a weaker bound, or lower the power."
    )
    inputs.require(lambda n2: n2 > 0, message, n2)


@jax.jit
def design(
    effect: jax.Array, skewness: jax.Array, alpha: jax.Array, power: jax.Array
) -> tuple[jax.Array, ...]:
    """n2 or 0, its power and the critical value. `effect` is the margin in standard deviations of one point.

    `evaluate` confirms if the estimate plus c standard errors stays under the bound, where c is a quantile
    of the studentized bootstrap. With skewed losses c is larger than a normal's, by Cornish and Fisher's
    term, and the standard error rises with the estimate. The kurtosis is taken to grow as a gamma's does.
    """
    z, skewness = -ndtri(alpha), jnp.maximum(skewness, 0)

    def centre_and_spread(n: jax.Array) -> tuple[jax.Array, jax.Array]:
        skew = skewness / jnp.sqrt(n)
        c = z + skew * (2 * z * z + 1) / 6
        return c, jnp.sqrt(1 + c * skew + 0.375 * jnp.square(c * skew))

    def power_of(n: jax.Array) -> jax.Array:
        c, spread = centre_and_spread(n)
        return ndtr((effect * jnp.sqrt(n) - c) / spread)

    n2 = jnp.maximum(least_whole(lambda n: power_of(n) >= power, effect.dtype), FEWEST_POINTS)
    valid = (n2 < LARGEST_N2) & (alpha < power)
    return jnp.where(valid, n2, 0).astype(int), jnp.where(valid, power_of(n2), jnp.nan), -z
