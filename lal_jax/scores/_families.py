"""The CRPS and the log score of t, logistic, Laplace, lognormal and gamma forecasts."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, ndtr

from lal_jax._core import numerics
from lal_jax._core.inputs import ArrayLike
from lal_jax.scores._decorator import FINITE, NUMBER, POSITIVE, Kind, score
from lal_jax.scores._gamma_terms import deviance, log_factorial_excess, log_half_step

_SHIFTED = {"y": FINITE, "location": FINITE, "scale": POSITIVE}
_WITH_A_MEAN = Kind(lambda df, _: (df > 1) & (df < math.inf), "be finite and above 1")
_ROOT_PI = math.sqrt(math.pi)


def _log1p_square(x: jax.Array) -> jax.Array:
    large = abs(x) > 1e9  # where the square may overflow
    return jnp.where(
        large, 2 * jnp.log(abs(jnp.where(large, x, 1))), jnp.log1p(jnp.square(jnp.where(large, 0, x)))
    )


@score(y=FINITE, df=POSITIVE, location=FINITE, scale=POSITIVE)
def log_t(y: ArrayLike, df: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """-log density of Student's t: (df + 1) / 2 log(1 + z^2 / df) + log(scale sqrt(df) B(df / 2, 1/2)).

    Here z = (y - location) / scale, and B is the beta function.

    Args:
        y: The observations.
        df: The degrees of freedom, above 0.
        location: The forecast centres.
        scale: Their scales, above 0.
    """
    width = scale * jnp.sqrt(df)
    return (
        (df + 1) / 2 * _log1p_square((y - location) / width)
        + jnp.log(_ROOT_PI * width)
        - log_half_step(df / 2)
    )


@score(y=FINITE, df=_WITH_A_MEAN, location=FINITE, scale=POSITIVE)
def crps_t(y: ArrayLike, df: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """E|X - y| - E|X - X'| / 2, for independent X and X' from Student's t.

    Args:
        y: The observations.
        df: The degrees of freedom, above 1.
        location: The forecast centres.
        scale: Their scales, above 0.

    Examples:
        >>> round(float(lal.scores.crps_t(1, 4, 0.2, 1.5)), 4)
        0.551
    """
    gap, width, height = abs(y - location), scale * jnp.sqrt(df), jnp.exp(log_half_step(df / 2)) / _ROOT_PI
    # JAX's incomplete beta function has no derivative in df. With t = width sinh(u), the density is
    # cosh(u)^-df.
    reach = jnp.arcsinh(jnp.sqrt(jnp.expm1((18 if df.dtype.itemsize == 4 else 36) * 2 / df)))
    end = jnp.minimum(jnp.arcsinh(gap / width), reach)
    cuts = jnp.stack([0 * end, end / 16, end / 4, end / 2, end], axis=-1)
    nodes, weights = numerics.quadrature_nodes(cuts[..., :-1], cuts[..., 1:])
    within = (
        2
        * height
        * jnp.sum(weights * jnp.exp(-df[..., None, None] / 2 * _log1p_square(jnp.sinh(nodes))), axis=(-2, -1))
    )
    tail = jnp.exp((1 - df) / 2 * _log1p_square(gap / width)) - height * _ROOT_PI / jnp.exp(
        log_half_step(df - 0.5)
    )
    return gap * within + 2 * width * height / (df - 1) * tail


@score(**_SHIFTED)
def log_logistic(y: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """z + 2 log(1 + exp(-z)) + log scale, with z = (y - location) / scale.

    Args:
        y: The observations.
        location: The forecast centres.
        scale: Their scales, above 0.
    """
    z = abs(y - location) / scale
    return z + 2 * jnp.log1p(jnp.exp(-z)) + jnp.log(scale)


@score(**_SHIFTED)
def crps_logistic(y: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """scale (z + 2 log(1 + exp(-z)) - 1), with z = (y - location) / scale.

    Args:
        y: The observations.
        location: The forecast centres.
        scale: Their scales, above 0.
    """
    gap = abs(y - location)
    return gap + scale * (2 * jnp.log1p(jnp.exp(-gap / scale)) - 1)


@score(**_SHIFTED)
def log_laplace(y: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """|y - location| / scale + log(2 scale).

    Args:
        y: The observations.
        location: The forecast centres.
        scale: Their scales, above 0.
    """
    return abs(y - location) / scale + jnp.log(2 * scale)


@score(**_SHIFTED)
def crps_laplace(y: ArrayLike, location: ArrayLike, scale: ArrayLike) -> jax.Array:
    """scale (|z| + exp(-|z|) - 3/4), with z = (y - location) / scale.

    Args:
        y: The observations.
        location: The forecast centres.
        scale: Their scales, above 0.
    """
    gap = abs(y - location)
    return gap + scale * (jnp.exp(-gap / scale) - 0.75)


@score(y=NUMBER, log_mean=NUMBER, log_sd=POSITIVE)
def log_lognormal(y: ArrayLike, log_mean: ArrayLike, log_sd: ArrayLike) -> jax.Array:
    """z^2 / 2 + log(y log_sd sqrt(2 pi)), with z = (log y - log_mean) / log_sd; `inf` unless y > 0.

    Args:
        y: The observations.
        log_mean: The mean of log X.
        log_sd: Its standard deviation, above 0.
    """
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    inside = jnp.square((log_y - log_mean) / log_sd) / 2 + log_y + jnp.log(math.sqrt(2 * math.pi) * log_sd)
    return jnp.where(y > 0, inside, jnp.inf)


@score(y=NUMBER, log_mean=NUMBER, log_sd=POSITIVE)
def crps_lognormal(y: ArrayLike, log_mean: ArrayLike, log_sd: ArrayLike) -> jax.Array:
    """E|X - y| - E|X - X'| / 2, where log X is normal with this mean and sd.

    Args:
        y: The observations.
        log_mean: The mean of log X.
        log_sd: Its standard deviation, above 0.
    """
    z = (jnp.log(jnp.where(y > 0, y, 1)) - log_mean) / log_sd
    below, shifted = (jnp.where(y > 0, ndtr(x), 0) for x in (z, z - log_sd))
    mean = jnp.exp(log_mean + jnp.square(log_sd) / 2)
    return y * (2 * below - 1) + 2 * mean * (ndtr(-log_sd / math.sqrt(2)) - shifted)


def _log_poisson_term(shape: jax.Array, x: jax.Array) -> jax.Array:
    """log(x^shape exp(-x) / shape!)."""
    return -log_factorial_excess(shape) - deviance(shape, x, shape - x)


@score(y=NUMBER, shape=POSITIVE, rate=POSITIVE)
def log_gamma(y: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> jax.Array:
    """-log(rate^shape y^(shape - 1) exp(-rate y) / Gamma(shape)).

    Args:
        y: The observations.
        shape: The shapes, above 0.
        rate: The rates, above 0. The mean is shape / rate.
    """
    positive = jnp.where(y > 0, y, 1)
    inside = jnp.log(positive) - jnp.log(shape) - _log_poisson_term(shape, rate * positive)
    at_zero = jnp.where(shape == 1, -jnp.log(rate), jnp.where(shape < 1, -jnp.inf, jnp.inf))
    return jnp.where(y > 0, inside, jnp.where(y == 0, at_zero, jnp.inf))


@score(y=NUMBER, shape=POSITIVE, rate=POSITIVE)
def crps_gamma(y: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> jax.Array:
    """E|X - y| - E|X - X'| / 2 for the gamma distribution with mean shape / rate.

    Args:
        y: The observations.
        shape: The shapes, above 0.
        rate: The rates, above 0. The mean is shape / rate.
    """
    x = rate * jnp.where(y > 0, y, 1)
    below, term = (
        jnp.where(y > 0, part, 0) for part in (gammainc(shape, x), jnp.exp(_log_poisson_term(shape, x)))
    )
    return (y - shape / rate) * (2 * below - 1) + (
        2 * shape * term - jnp.exp(log_half_step(shape)) / _ROOT_PI
    ) / rate
