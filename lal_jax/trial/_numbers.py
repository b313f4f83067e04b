"""Check and broadcast the numbers that describe a trial."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike

_SIZE = (lambda n: (n >= 1) & (n < math.inf), "be a sample size, from 1 up")
_PROBABILITY = (ranks.is_probability, "lie strictly between 0 and 1")
_RULES: dict[str, tuple[Callable[[AnyArray], AnyArray], str]] = {
    "n1": _SIZE,
    "n2": _SIZE,
    "k": (inputs.is_nonnegative, "be a finite number of standard errors, from 0 up"),
    "alpha": (ranks.is_probability, "lie strictly between 0 and 1: it is the error level, such as 0.05"),
    "power": (ranks.is_probability, "lie strictly between 0 and 1: no trial reaches a power of 1"),
    "probability": _PROBABILITY,
    "x": (lambda x: x == x, "be a number"),
}


def as_number(value: object, name: str) -> AnyArray:
    array, (holds, demand) = inputs.as_floats(value, name), _RULES[name]
    inputs.require(holds, f"{name} must {demand}.", array)
    return array


def elementwise(function: Callable[..., jax.Array], *options: bool, **arguments: ArrayLike) -> jax.Array:
    """`function(*options, **arguments)`, a function of scalars, broadcast; NaN where a value is invalid."""
    inputs.check_aligned(arguments, {})
    arrays = {name: as_number(value, name) for name, value in arguments.items()}
    inputs.broadcast_shape(**arrays)
    return _elementwise(
        function, options, dict(zip(arrays, inputs.common_dtype(*arrays.values()), strict=True))
    )


@jax.jit(static_argnames=("function", "options"))
def _elementwise(
    function: Callable[..., jax.Array], options: tuple[bool, ...], arrays: dict[str, jax.Array]
) -> jax.Array:
    def one(values: dict[str, jax.Array]) -> jax.Array:
        valid = jnp.stack([_RULES[name][0](value) for name, value in values.items()]).all()
        return jnp.where(valid, function(*options, **values), jnp.nan)

    shape = jnp.broadcast_shapes(*(x.shape for x in arrays.values()))
    flat = {name: jnp.broadcast_to(x, shape).ravel() for name, x in arrays.items()}
    results = programs.map_blocks(one, flat, programs.block_size(64))
    return results.reshape(shape + results.shape[1:])
