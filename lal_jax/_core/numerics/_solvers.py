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


def first_crossing(
    rising: Callable[[jax.Array], jax.Array],
    low: jax.Array,
    high: jax.Array,
    first: jax.Array,
    second: jax.Array,
) -> jax.Array:
    """The least positive x at which an increasing function was seen to reach 0, or `high` if nowhere.

    Secants from the two guesses need a handful of steps on a smooth function. Where one leaves the bracket,
    and in every other step after the eighth, the bracket's ratio is halved instead.
    """
    tolerance = 8 * jnp.finfo(low.dtype).eps

    def narrow(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        step, low, high, x, last_x, last_value = state
        is_secant = (low < x) & (x < high) & ((step < 8) | (step % 2 == 1))
        x = jnp.where(is_secant, x, jnp.sqrt(low) * jnp.sqrt(high))
        value = rising(x)
        low, high = jnp.where(value >= 0, low, x), jnp.where(value >= 0, x, high)
        move = jnp.abs(value * (x - last_x) / (value - last_value))
        # A step of at least half the tolerance gets past the root, and so closes the bracket from that side.
        onward = x + jnp.where(value >= 0, -1, 1).astype(x.dtype) * jnp.maximum(move, tolerance / 2 * x)
        return step + 1, low, high, jnp.where(step == 0, second, onward), x, value

    def is_open(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[2] - state[1] > tolerance * state[2]) & (state[0] < 150)

    start: tuple[jax.Array, ...] = jnp.zeros_like(low, jnp.int32), low, high, first, first, first
    return lax.while_loop(is_open, narrow, start)[2]
