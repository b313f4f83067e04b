"""Full-precision products, exact ratios, and quadrature and root finding with fixed shapes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def matmul(a: Any, b: Any) -> jax.Array:
    """`a @ b` in full precision. Accelerators default to less."""
    return jnp.matmul(a, b, precision="highest")


def ratio(count: jax.Array, total: Any) -> jax.Array:
    """count / total, rounded once. Multiplying by the reciprocal, as XLA would, can break a tie."""
    totals = jnp.broadcast_to(jnp.asarray(total, float), count.shape)
    return count.astype(float) / lax.optimization_barrier(totals)


@functools.cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def integrate(
    function: Callable[[jax.Array], jax.Array], start: jax.Array, stop: jax.Array, order: int
) -> jax.Array:
    """Gauss-Legendre quadrature between two scalars, of a function that takes a vector."""
    nodes, weights = (x.astype(start.dtype) for x in _legendre(order))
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


def add_upward(a: jax.Array, b: jax.Array) -> jax.Array:
    """a + b, rounded up instead of to the nearest. Knuth's two-sum gives the rounding error."""
    total = a + b
    x, y, s = lax.stop_gradient((a, b, total))
    short = (x - (s - (s - x))) + (y - (s - x)) > 0
    eps = float(jnp.finfo(s.dtype).eps)
    # Just over half a unit in the last place moves to the next float, at far less cost than nextafter.
    return total + jnp.where(short, jnp.abs(s) * (eps / 2 * (1 + 2 * eps)), 0)
