"""JAX's default random bits. On the CPU its own are a loop that is several times slower than the kernel."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.extend.random import threefry2x32_p

from lal_jax._core import programs
from lal_jax._core.native._calls import call, on_cpu_or
from lal_jax._core.native._library import has_kernels

_FEWEST_WORDS = 1 << 15  # smaller draws do not repay the second trace


def random_words(seeds: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """(..., count) words from seeds (..., 2). Streams are independent, and stream 0 is `jax.random.bits`."""
    shape = (*seeds.shape[:-1], count)

    def xla(seeds: jax.Array) -> jax.Array:
        first, second = (jnp.broadcast_to(seeds[..., i : i + 1], shape) for i in range(2))
        places = jnp.zeros_like(first) + lax.broadcasted_iota(jnp.uint32, shape, seeds.ndim - 1)
        x, y = threefry2x32_p.bind(first, second, jnp.full_like(first, np.uint32(stream)), places)
        return programs.varying_together(x ^ y, seeds)

    def kernel(seeds: jax.Array) -> jax.Array:
        return call(
            "random_words",
            jax.ShapeDtypeStruct(shape, np.uint32),
            seeds,
            by_rows=True,
            stream=np.int64(stream),
        )

    return on_cpu_or(xla, kernel, seeds)


def with_fast_draws(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the kernel making its large `jax.random` draws, bit for bit."""
    if not has_kernels() or jax.config.values["jax_disable_jit"]:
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
    def drawn(keys: jax.Array) -> jax.Array:
        return random_words(jax.random.key_data(keys), math.prod(params["shape"])).reshape(bits.shape)

    (call,) = jax.make_jaxpr(drawn)(jax.ShapeDtypeStruct(keys.shape, keys.dtype)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
