"""A metric's bootstrap standard error, rescaled so that k of them give the studentized bootstrap's bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from lal_jax._core import inputs, numerics, order, programs
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.resampling import as_data, exact_error, resample_rows, skewness

FEWEST_POINTS = 10
_MOST_SKEW = 0.33  # of the estimate; benchmarks/sizes.py gives the sizes and powers on either side


class Measurement(NamedTuple):
    estimate: jax.Array
    plain_error: jax.Array
    exact_error: jax.Array  # the same without the resamples' noise, where there is a formula
    skewness: jax.Array  # of one point's influence, signed as `ordered_t` is
    ordered_t: jax.Array  # the studentized replicates, signed so that lower is better

    def standard_error(self, k: AnyArray) -> jax.Array:
        error = _adjusted_error(self, k)
        message = (
            "The metric has no usable standard error: too many resamples are constant. "
            "It needs more data, or more than a few distinct losses."
        )
        inputs.require(lambda x: x > 0, message, error)
        return error

    @jax.jit
    def k_for(self, margin: jax.Array) -> jax.Array:
        """The k whose bound lies this far from the estimate."""

        def excess(k: jax.Array) -> jax.Array:
            return k * _adjusted_error(self, k) - margin

        # Too far out, the adjustment is NaN, which bisection takes for "too high".
        k = numerics.bisect(excess, 0 * margin, 100 * margin / self.plain_error)
        return jnp.where(margin >= 0, numerics.implicit_root(excess, k), jnp.nan)


@jax.jit
def _adjusted_error(measured: Measurement, k: jax.Array) -> jax.Array:
    # The factor -q / k blows up as k nears 0, and q is unknown where fewer than 5 resamples lie beyond it.
    k = jnp.clip(k, 1, -ndtri(jnp.asarray(5 / len(measured.ordered_t), k.dtype)))
    error = -measured.plain_error * numerics.linear_quantiles(measured.ordered_t, ndtr(-k)[None])[0] / k
    return jnp.where((error > 0) & (error < jnp.inf) & ~jnp.isnan(measured.ordered_t[-1]), error, jnp.nan)


def as_points(metric: Callable[..., ArrayLike], data: tuple[ArrayLike, ...]) -> tuple[AnyArray, ...]:
    programs.check_function(metric, "metric")
    arrays = as_data(data, least=1)
    if (shape := arrays[0].shape)[0] < FEWEST_POINTS:
        raise ValueError(
            f"data has too few points: a trial needs at least {FEWEST_POINTS} rows, one for each example; "
            f"got shape {shape}."
        )
    return arrays


def measure(
    key: Key,
    metric: Callable[..., ArrayLike],
    arrays: tuple[AnyArray, ...],
    sign: int,
    n_resamples: int,
    n_inner: int,
) -> Measurement:
    result = resample_rows(key, metric, arrays, n_resamples, paired=True)
    if result.estimate.shape != ():
        raise ValueError(
            f"metric must return one number, got shape {result.estimate.shape}. "
            "For a mean of losses, pass jnp.mean and the losses."
        )
    error = result.standard_error
    inputs.require(np.isfinite, "metric must be finite on the data and all resamples.", error)
    inputs.require(
        lambda x: x > 0, "The metric is constant over resamples, so it has no standard error.", error
    )
    ordered_t = order.sort(sign * result.studentized(n_inner))
    return Measurement(result.estimate, error, exact_error(result), sign * skewness(result), ordered_t)


@inputs.when_concrete
def warn_if_skewed(skewness: jax.Array, n: jax.Array | int) -> None:
    if float(skewness) > _MOST_SKEW * math.sqrt(n):
        needed = math.ceil((float(skewness) / _MOST_SKEW) ** 2)
        inputs.warn(
            f"The losses are too skewed for a stage of {int(n):,} points: the trial would confirm a false "
            "claim more often than alpha says, and lack its power. Their skewness needs at least "
            f"{needed:,} points, and may be higher than it looks. For bounded losses, lal.mean_limit is "
            "valid at any skew."
        )
