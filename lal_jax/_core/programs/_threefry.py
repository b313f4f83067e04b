"""JAX's default random bits, unrolled. On the CPU its own are a loop that is about five times slower."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from lal_jax._core.programs._blocks import any_in_batch
from lal_jax._core.programs._platform import tuning_for_cpu

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_FEWEST_WORDS = 1 << 15  # smaller draws do not repay the longer compilation


def random_words(seeds: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """(..., count) words from seeds (..., 2). Streams are independent, and stream 0 is `jax.random.bits`."""
    # Fused into a gather, the cipher runs unvectorised and ten times slower. JAX 0.10 fuses across an
    # optimization barrier, but not across a branch, so this one is always taken.
    always = any_in_batch(seeds.ravel()[0] | 1 != 0)
    shape = (*seeds.shape[:-1], count)
    return lax.cond(
        always, lambda: _threefry(seeds, count, stream), lambda: jnp.broadcast_to(seeds[..., :1], shape)
    )


def _threefry(seeds: jax.Array, count: int, stream: int) -> jax.Array:
    """Threefry-2x32 (Salmon et al., 2011)."""
    first, second = seeds[..., :1], seeds[..., 1:]
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    x = first + np.uint32(stream)
    y = second + lax.broadcasted_iota(jnp.uint32, (*seeds.shape[:-1], count), seeds.ndim - 1)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x, y = x + keys[(group + 1) % 3], y + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return x ^ y


def with_fast_draws(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with its large `jax.random` draws unrolled. Every bit stays the same."""
    if not tuning_for_cpu() or jax.config.values["jax_disable_jit"]:
        return function(*arguments)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_rewrite(program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewrite(program: Any) -> Any:
    equations = [_rewrite_equation(equation) for equation in program.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, program.jaxpr.eqns, strict=True)):
        return program
    return program.replace(jaxpr=program.jaxpr.replace(eqns=equations))


def _rewrite_equation(equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "scan") and (inner := _rewrite(params["jaxpr"])) is not params["jaxpr"]:
        return equation.replace(params=params | {"jaxpr": inner})
    if name != "random_bits":
        return equation
    keys: Any = equation.invars[0].aval
    bits: Any = equation.outvars[0].aval
    if str(keys.dtype) != "key<fry>" or bits.dtype != np.uint32 or not _FEWEST_WORDS <= bits.size < 2**32:
        return equation
    with equation.ctx.manager:  # each draw remembers the layout of counters under which it was traced
        if not jax.config.values["jax_threefry_partitionable"]:
            return equation

    @jax.jit
    def unrolled(keys: jax.Array) -> jax.Array:
        return random_words(jax.random.key_data(keys), math.prod(params["shape"])).reshape(bits.shape)

    (call,) = jax.make_jaxpr(unrolled)(jax.ShapeDtypeStruct(keys.shape, keys.dtype)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
