"""Log scores of count forecasts.

The usual formulas subtract log factorials, which leaves no correct digit in float32 at counts near a million.
These use the saddle-point form, in which every term is small.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import ArrayLike
from lal_jax.scores._arguments import SPREAD, Kind, score

_COUNT = Kind(lambda y, _: (y >= 0) & (y < math.inf) & (y.round() == y), "be a whole number from 0 up")
_SIZE = Kind(lambda x, _: (x > 0) & (x < math.inf), "be finite and above 0")
_SUCCESS = Kind(lambda p, _: (p > 0) & (p <= 1), "lie in (0, 1]")


def _log_factorial_excess(x: jax.Array) -> jax.Array:
    """log x! - x log x + x, for x > 0."""
    switch = 6 if x.dtype.itemsize == 4 else 40
    small, large = jnp.where(x < switch, x, 1), jnp.where(x < switch, switch, x)
    u = 1 / jnp.square(large)
    stirling = jnp.log(2 * math.pi * large) / 2 + (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / large
    return jnp.where(x < switch, gammaln(small + 1) - small * jnp.log(small) + small, stirling)


def _deviance(x: jax.Array, mean: jax.Array, gap: jax.Array) -> jax.Array:
    """x log(x / mean) - gap, where gap = x - mean, for x and mean above 0."""
    v, series = gap / (x + mean), jnp.zeros_like(gap)
    for power in range(23, 1, -2):
        series = (series + 1 / power) * v * v
    far = x * (jnp.log(x) - jnp.log(mean)) - gap
    return jnp.where(jnp.abs(v) < 0.25, v * (gap + 2 * x * series), far)


@score(y=_COUNT, rate=SPREAD)
def log_poisson(y: ArrayLike, rate: ArrayLike) -> jax.Array:
    """-log(rate^y exp(-rate) / y!)."""
    count, mean = jnp.where(y > 0, y, 1), jnp.where((rate > 0) & (y > 0), rate, 1)
    positive = _log_factorial_excess(count) + _deviance(count, mean, count - mean)
    return jnp.where(y == 0, rate, jnp.where(rate > 0, positive, jnp.inf))


@programs.keeps_sharding()
def log_negative_binomial(y: ArrayLike, size: ArrayLike, probability: ArrayLike) -> jax.Array:
    """The log score for y failures before `size` successes of this probability, as in SciPy's `nbinom`.

    >>> round(float(lal.scores.log_negative_binomial(2, 7, 0.8)), 4)
    1.4487
    """
    inputs.check_aligned({"y": y, "size": size, "probability": probability}, {})
    probability = inputs.as_array(probability, "probability")
    return _log_negative_binomial(y, size, probability, 1 - probability)  # before narrowing can make it 0


@score(y=_COUNT, size=_SIZE, probability=_SUCCESS, failure=SPREAD)
def _log_negative_binomial(
    y: ArrayLike, size: ArrayLike, probability: ArrayLike, failure: ArrayLike
) -> jax.Array:
    count, p, q = jnp.where(y > 0, y, 1), probability, jnp.where(failure > 0, failure, 0.5)
    total, gap = size + count, size * q - count * p
    factorials = _log_factorial_excess(size) + _log_factorial_excess(count) - _log_factorial_excess(total)
    deviances = _deviance(size, total * p, gap) + _deviance(count, total * q, -gap)
    positive = jnp.log1p(count / size) + factorials + deviances
    log_p = jnp.where(p > 0.5, jnp.log1p(-jnp.minimum(failure, 0.75)), jnp.log(p))
    return jnp.where(y == 0, -size * log_p, jnp.where(failure > 0, positive, jnp.inf))
