"""The test of Diebold and Mariano (1995), with the correction of Harvey, Leybourne and Newbold (1997)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, results
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling._autocovariance import autocovariances, standardized
from lal_jax.resampling._data import Alternative


@results.printable
class Comparison(NamedTuple):
    """Two forecasts' scores, compared over time.

    Attributes:
        statistic: `mean` over `standard_error`.
        p_value: For the null hypothesis that the expected scores are equal.
        mean: The mean of a - b.
        standard_error: Its standard error, which allows for dependence over time.
    """

    statistic: jax.Array
    p_value: jax.Array
    mean: jax.Array
    standard_error: jax.Array


def diebold_mariano(
    scores_a: ArrayLike,
    scores_b: ArrayLike,
    *,
    horizon: int = 1,
    lags: int | None = None,
    corrected: bool = True,
    alternative: Alternative = "greater",
) -> Comparison:
    """Test that two forecasts of one time series have the same expected score.

    The test is approximate. The differences must be stationary, and it is unreliable for nested fitted
    models.

    Args:
        scores_a: `(n,)`, in the order of time.
        scores_b: The other forecast's scores, for the same times.
        horizon: How many steps ahead the forecasts look.
        lags: How many autocovariances enter the variance. By default, n^(1/3) or `horizon - 1` if that is
            more.
        corrected: Whether to correct for a short series, and to use Student's t in place of the normal law.
        alternative: "greater" asks whether b is the better forecast; or "less", or "two-sided".

    Returns:
        A `Comparison`.

    Examples:
        >>> gaps = jnp.array([0.5, 0.9, -0.2, 0.4, 1.1, 0.7, -0.3, 0.2, 0.8, 0.6])
        >>> f"{lal.resampling.diebold_mariano(gaps, 0 * gaps, horizon=2, lags=1).p_value:.4f}"
        '0.0072'
    """
    inputs.check_option(alternative, Alternative, "alternative")
    a, b, present = inputs.as_paired_scores(scores_a, scores_b)
    if a.ndim != 1 or len(a) < 2 or present is not None:
        raise ValueError(
            f"scores_a and scores_b must be (n,), with n >= 2 and no masked entries; got {a.shape}."
        )
    inputs.require_finite(a, "scores_a")
    inputs.require_finite(b, "scores_b")
    n, horizon = len(a), inputs.as_size(horizon, "horizon")
    lags = (
        min(max(horizon - 1, math.ceil(n ** (1 / 3))), n - 1)
        if lags is None
        else inputs.as_size(lags, "lags", 0)
    )
    if max(horizon, lags) >= n:
        raise ValueError(
            f"horizon and lags must be below the number of scores, {n}; got {horizon} and {lags}."
        )
    return _compare(
        inputs.as_floats(a - b, "scores_a - scores_b"), horizon, lags, bool(corrected), alternative
    )


@jax.jit(static_argnames=("horizon", "lags", "corrected", "alternative"))
def _compare(
    gaps: jax.Array, horizon: int, lags: int, corrected: bool, alternative: Alternative
) -> Comparison:
    n, mean, (centred, unit) = len(gaps), gaps.mean(), standardized(gaps)
    c = autocovariances(centred, lags)
    variance = 2 * jnp.sum((1 - jnp.arange(lags + 1, dtype=c.dtype) / (lags + 1)) * c) - c[0]
    size = n + 1 - 2 * horizon + horizon * (horizon - 1) / n if corrected else n
    error = unit * jnp.sqrt(jnp.maximum(variance, 0) / size)
    z = jnp.where(mean == 0, 0, mean / error)
    tail = _t_tail(abs(z), n - 1) if corrected else jax.scipy.special.ndtr(-abs(z))
    against = {"greater": z < 0, "less": z > 0}.get(alternative)
    return Comparison(
        z, jnp.minimum(2 * tail, 1) if against is None else jnp.where(against, 1 - tail, tail), mean, error
    )


def _t_tail(z: jax.Array, df: int) -> jax.Array:
    """P(T > z) for z >= 0, as an integral over the angle. Float32's `betainc` is too coarse for large df."""
    start = jnp.arctan(z / math.sqrt(df))
    stop = jnp.minimum(start + 9 / math.sqrt(df), math.pi / 2)
    area = numerics.integrate(
        lambda angle: jnp.exp(-(df - 1) / 2 * jnp.log1p(jnp.square(jnp.tan(angle)))), start, stop, 48
    )
    return (
        jnp.maximum(area, 0) * math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(math.pi)
    )
