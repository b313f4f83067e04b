"""Radial kernels with K(0) = 1, as functions of the squared distance in bandwidths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

KernelName: TypeAlias = Literal["gaussian", "epanechnikov"]


class Kernel(NamedTuple):
    value: Callable[[jax.Array], jax.Array]
    log_value: Callable[[jax.Array], jax.Array]
    log_integral: Callable[[int], float]  # over d dimensions
    reach: Callable[[jax.Array], jax.Array]  # the distance at which the log value falls to the one given
    compact: bool
    width: float  # the bandwidth that smooths about as much as a Gaussian's of 1


def _epanechnikov(squared: jax.Array) -> jax.Array:
    return jnp.maximum(1 - squared, 0)


def safe_log(x: jax.Array) -> jax.Array:
    """The logarithm, with a gradient of 0 at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


KERNELS = {
    "gaussian": Kernel(
        value=lambda squared: jnp.exp(-0.5 * squared),
        log_value=lambda squared: -0.5 * jnp.minimum(squared, jnp.finfo(squared.dtype).max),
        log_integral=lambda d: d / 2 * math.log(2 * math.pi),
        reach=lambda log_value: jnp.sqrt(-2 * log_value),
        compact=False,
        width=1.0,
    ),
    "epanechnikov": Kernel(
        value=_epanechnikov,
        log_value=lambda squared: safe_log(_epanechnikov(squared)),
        log_integral=lambda d: d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 2),
        reach=lambda log_value: jnp.sqrt(-jnp.expm1(log_value)),
        compact=True,
        width=2.4,
    ),
}
