"""Radial kernels with K(0) = 1, as functions of the squared distance in bandwidths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# (2^f - 1) / f, interpolated at Chebyshev's nodes on [-1/2, 1/2]: 2^f is within 5e-9 of itself.
_EXP2_SERIES = 0.693147188, 0.240226508, 0.0555035711, 0.00961808256, 0.00133908634, 0.000154531629


class Kernel(NamedTuple):
    value: Callable[[jax.Array], jax.Array]
    quick_value: Callable[[jax.Array], jax.Array]  # for float32 on a CPU, with no derivative
    log_value: Callable[[jax.Array], jax.Array]
    log_integral: Callable[[int], float]  # over d dimensions
    reach: Callable[[jax.Array], jax.Array]  # the distance at which the log value falls to the one given
    compact: bool
    width: float  # the bandwidth that smooths about as much as a Gaussian's of 1


def _gaussian32(squared: jax.Array) -> jax.Array:
    """exp(-squared / 2) in float32, as 2^whole 2^fraction, in half the operations of XLA's general one."""
    power = squared * (-0.5 / math.log(2))
    power = jnp.where(power < -127, -127, power)
    # Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits. 127 is the exponent's bias.
    rounder = np.float32(1.5 * 2**23 + 127)
    bits = lax.bitcast_convert_type(power + rounder, jnp.int32)
    fraction = power - (bits - rounder.view(np.int32)).astype(jnp.float32)
    series = _EXP2_SERIES[-1] * fraction
    for coefficient in reversed(_EXP2_SERIES[:-1]):
        series = (series + coefficient) * fraction
    return (1 + series) * lax.bitcast_convert_type(bits << 23, jnp.float32)


def _epanechnikov(squared: jax.Array) -> jax.Array:
    return jnp.maximum(1 - squared, 0)


def safe_log(x: jax.Array) -> jax.Array:
    """The logarithm, with a gradient of 0 at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


KERNELS = {
    "gaussian": Kernel(
        value=lambda squared: jnp.exp(-0.5 * squared),
        quick_value=_gaussian32,
        log_value=lambda squared: -0.5 * jnp.minimum(squared, jnp.finfo(squared.dtype).max),
        log_integral=lambda d: d / 2 * math.log(2 * math.pi),
        reach=lambda log_value: jnp.sqrt(-2 * log_value),
        compact=False,
        width=1.0,
    ),
    "epanechnikov": Kernel(
        value=_epanechnikov,
        quick_value=_epanechnikov,
        log_value=lambda squared: safe_log(_epanechnikov(squared)),
        log_integral=lambda d: d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 2),
        reach=lambda log_value: jnp.sqrt(-jnp.expm1(log_value)),
        compact=True,
        width=2.4,
    ),
}
