"""Judge how far rounding may have moved the costs, and keep them on the safe side when it is too far."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs

_TOLERANCE = 1e-3


class Rounding(NamedTuple):
    residual: jax.Array  # absolute error of a residual
    leverage: jax.Array  # relative error of a leverage
    trusted: jax.Array

    def is_below(self, leverage: jax.Array, bound: float, rows: int) -> jax.Array:
        """The theorems' inequalities are strict, so a leverage within rounding of its bound fails."""
        summing = jnp.finfo(leverage.dtype).eps * (16 + rows**0.5)
        return leverage * (1 + 4 * self.leverage + summing) < bound

    def widen(self, costs: jax.Array) -> jax.Array:
        root = jnp.sqrt(lax.stop_gradient(costs))
        extra = 8 * self.residual * (2 * root + 8 * self.residual) + jnp.finfo(costs.dtype).tiny
        wide = jnp.where(costs < jnp.inf, (costs + extra) * (1 + 16 * self.leverage), jnp.inf)
        return jnp.where(self.trusted, costs, wide)


def rounding_of(
    costs: jax.Array, terms: jax.Array, leverage_error: jax.Array, mean_leverage: jax.Array, count: jax.Array
) -> Rounding:
    """`terms` is the size of what a residual is the difference of. Masked rows have cost 0."""
    costs, terms, leverage_error, mean_leverage = lax.stop_gradient(
        (costs, terms, leverage_error, mean_leverage)
    )
    error = jnp.finfo(costs.dtype).eps / 2 * terms
    underflow = jnp.where(terms > 0, jnp.finfo(costs.dtype).tiny, 0)
    precise_rows = jnp.sum(costs >= jnp.maximum(jnp.square(2 * error / _TOLERANCE), underflow)).astype(
        costs.dtype
    )
    trusted = (
        (2 * precise_rows >= count)
        & (costs < jnp.inf).all()
        & (4 * leverage_error * jnp.sqrt(mean_leverage) <= _TOLERANCE)
    )
    return Rounding(error, leverage_error, trusted)


def warn_unless_trusted(trusted: jax.Array) -> None:
    if inputs.is_concrete(trusted) and not np.all(trusted):
        inputs.warn(
            "The least-squares limits are widened or infinite, and `trusted` is False: the columns of x are "
            "(nearly) dependent, or the residuals are close to rounding error. Centre and scale the data, "
            "drop dependent columns, add a penalty, or set JAX_ENABLE_X64=1."
        )
