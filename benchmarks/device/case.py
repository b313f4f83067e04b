"""One row of the comparison."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

RTOL, ATOL = 2e-4, 1e-5  # those of the contract test


class Case(NamedTuple):
    """`call` gives a dict with any of three keys.

    What is under "exact" must be equal on both sides, and so must all integers and booleans. Floats under
    "rounded" may differ by the tolerance. All under "true" must be true on both sides.
    """

    name: str
    call: Callable
    arguments: tuple = ()
    jit: bool = True
    atol: float = ATOL


def with_and_without_jit(case):
    return case, case._replace(name=f"{case.name}, no jit", jit=False)


def new_key():
    """Made in the call, so that it lies on the side that is running."""
    return jax.random.key(0)


def as_counts(shares, total):
    return jnp.round(shares * total).astype(jnp.int32)
