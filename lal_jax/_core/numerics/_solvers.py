"""Quadrature and root finding with fixed shapes."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


@functools.cache
def legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def integrate(
    function: Callable[[jax.Array], jax.Array], start: jax.Array, stop: jax.Array, order: int
) -> jax.Array:
    """Gauss-Legendre quadrature between two scalars, of a function that takes a vector."""
    nodes, weights = (x.astype(start.dtype) for x in legendre(order))
    return (stop - start) * jnp.sum(weights * function(start + (stop - start) * nodes))


def bisect(
    rising: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, steps: int | None = None
) -> jax.Array:
    """Where an increasing function crosses zero, by default to the precision of the bounds' dtype."""

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bounds[0] + bounds[1]) / 2
        below = rising(middle) < 0
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    return lax.fori_loop(0, steps or jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[1]
