"""Judge how far rounding may have moved the costs, and keep them on the safe side when it is too far."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, ranks
from lal_jax._core.inputs import ArrayLike

_TOLERANCE = 1e-3
_FLUSHES = 64  # a margin loses at most so many times the least normal number to underflow


class Rounding(NamedTuple):
    residual: jax.Array  # absolute error of a residual
    leverage: jax.Array  # relative error of a leverage
    trusted: jax.Array

    def is_below(self, leverage: jax.Array, bound: float, rows: int) -> jax.Array:
        """The theorems' inequalities are strict, so a leverage within rounding of its bound fails."""
        summing = jnp.finfo(leverage.dtype).eps * (16 + rows**0.5)
        return leverage * (1 + 4 * self.leverage + summing) < bound

    def widen(self, costs: jax.Array, margins: jax.Array, row_terms: jax.Array) -> jax.Array:
        """costs + margins, raised by what rounding may have taken off: more, if they are not trusted."""
        eps, total = jnp.finfo(costs.dtype).eps, costs + margins
        error = jnp.maximum(eps * lax.stop_gradient(row_terms), jnp.where(self.trusted, 1, 8) * self.residual)
        root = jnp.sqrt(lax.stop_gradient(total))
        extra = error * (2 * root + error) + jnp.where(
            self.trusted, 0, _FLUSHES * jnp.finfo(costs.dtype).tiny
        )
        extra += self.leverage * jnp.where(self.trusted, 2 * margins, 16 * (total + extra))
        in_range = (total < jnp.inf) & (extra < jnp.inf)
        return jnp.where(in_range, (total + lax.stop_gradient(extra)) * (1 + 4 * eps), jnp.inf)


def rounding_of(
    costs: jax.Array, terms: jax.Array, leverage_error: jax.Array, mean_leverage: jax.Array, count: jax.Array
) -> Rounding:
    """`terms` is the size of what a residual is the difference of. Masked rows have cost 0."""
    costs, terms, leverage_error, mean_leverage = lax.stop_gradient(
        (costs, terms, leverage_error, mean_leverage)
    )
    error = jnp.finfo(costs.dtype).eps / 2 * terms
    underflow = jnp.where(terms > 0, _FLUSHES * jnp.finfo(costs.dtype).tiny / _TOLERANCE, 0)
    precise_rows = jnp.sum(costs >= jnp.maximum(jnp.square(2 * error / _TOLERANCE), underflow)).astype(
        costs.dtype
    )
    trusted = (
        (2 * precise_rows >= count)
        & (costs < jnp.inf).all()
        & (4 * leverage_error * jnp.sqrt(mean_leverage) <= _TOLERANCE)
    )
    return Rounding(error, leverage_error, trusted)


def warn_unless_trusted(trusted: jax.Array, dtype: np.dtype, intercept: bool, other_cure: str) -> None:
    cures = ["drop dependent columns", "rescale x and y", other_cure]
    if not intercept:
        cures.append("pass intercept=True for data far from 0")
    if dtype == np.float32:
        cures.append("pass float64 data" if inputs.default_float() == np.float64 else "set JAX_ENABLE_X64=1")
    message = (
        "The least-squares limits are widened or infinite, and `trusted` is False: the columns of x are "
        "(nearly) dependent, the residuals are close to rounding error, or a result is out of range. "
        f"You could {', '.join(cures[:-1])}, or {cures[-1]}."
    )
    inputs.warn_if(lambda trusted: not trusted.all(), message, trusted)


def limit_for_user(sample: ranks.Sample, alpha: ArrayLike, trusted: jax.Array) -> jax.Array:
    levels = ranks.as_levels(alpha)
    limits = ranks.limit_of(sample, levels)
    if inputs.all_infinite(limits) and np.all(trusted):
        counts = sample.counts(len(levels.shape))
        if not ranks.warn_if_all_infinite(limits, ranks.limit_ranks(counts, levels), counts, levels):
            inputs.warn(
                "Every limit is infinite, because too many rows have a high leverage. That needs more rows, "
                "fewer columns or more of a ridge penalty. Tight costs need over 2.4 rows for each column, "
                "the others over 7."
            )
    return limits
