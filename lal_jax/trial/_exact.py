"""The exact design for a rate: the claim is confirmed if the new points hold few enough errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import bounds, inputs, programs
from lal_jax._core.inputs import AnyArray
from lal_jax.trial._design import LARGEST_N2, least_whole
from lal_jax.trial._error import FEWEST_POINTS

Numbers: TypeAlias = dict[str, jax.Array]
_NEIGHBORS = 64


@jax.jit
def at_most(errors: jax.Array, n: jax.Array, rate: jax.Array) -> jax.Array:
    """The binomial chance of at most so many errors."""
    chance = jnp.exp(bounds.binomial_log_p(jnp.maximum(errors, 0), n, jnp.where(rate > 0, rate, 0.5)))
    return jnp.where(errors < 0, 0, jnp.where(rate > 0, chance, 1))


@jax.jit
def most_errors(n: jax.Array, bound: jax.Array, alpha: jax.Array) -> jax.Array:
    """The most errors among n points that confirm a rate below the bound, or -1."""
    return least_whole(lambda errors: at_most(errors, n, bound) > alpha, bound.dtype) - 1


@jax.jit
def design(rate: jax.Array, bound: jax.Array, alpha: jax.Array, power: jax.Array) -> tuple[jax.Array, ...]:
    """The least n2 that has the power, or 0; its power; and the most errors that confirm the claim.

    For each number of errors allowed, the least n that keeps alpha has the most power. That power rises with
    the number, but not steadily, so the neighbours below the first that is found are tried too.
    """

    def allowing(errors: jax.Array) -> tuple[jax.Array, jax.Array]:
        n = least_whole(lambda n: (n >= FEWEST_POINTS) & (at_most(errors, n, bound) <= alpha), bound.dtype)
        return n, jnp.where(n < LARGEST_N2, at_most(errors, n, rate), 1)

    enough = least_whole(lambda errors: allowing(errors)[1] >= power, bound.dtype)
    sizes, powers = jax.vmap(allowing)(jnp.maximum(enough - jnp.arange(_NEIGHBORS, dtype=bound.dtype), 0))
    n2 = jnp.where(powers >= power, sizes, jnp.inf).min()
    errors, valid = most_errors(jnp.minimum(n2, LARGEST_N2), bound, alpha), n2 < LARGEST_N2
    return jnp.where(valid, n2, 0).astype(int), jnp.where(valid, at_most(errors, n2, rate), jnp.nan), errors


def is_a_rate(metric: object, arrays: tuple[AnyArray, ...]) -> jax.typing.ArrayLike:
    is_mean = (metric is jnp.mean or metric is np.mean) and len(arrays) == 1 and arrays[0].ndim == 1
    return is_mean and inputs.is_zero_or_one(inputs.fetched(arrays[0]))


def counted(outcomes: AnyArray, sign: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The number of bad outcomes, the mean and its standard error."""
    ones, n = jnp.sum(inputs.as_floats(outcomes, "data")), len(outcomes)
    return ones if sign > 0 else n - ones, ones / n, jnp.sqrt(ones / n * (1 - ones / n) / n)


def either(
    flag: jax.typing.ArrayLike, first: Callable[[], Numbers], second: Callable[[], Numbers]
) -> Numbers:
    """Under `jit`, whether the losses are zeros and ones shows only when the program runs."""
    if inputs.is_concrete(flag):
        return first() if flag else second()
    return jax.lax.cond(
        programs.any_in_batch(flag),
        lambda: jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), first(), second()),
        second,
    )
