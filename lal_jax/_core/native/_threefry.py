"""JAX's default random bits. On the CPU its own are a loop that is several times slower than the kernel."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p, threefry_prng_impl

from lal_jax._core import programs
from lal_jax._core.inputs import Key
from lal_jax._core.native._calls import call, on_cpu_or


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
            batching="rows",
            stream=np.int64(stream),
        )

    return on_cpu_or(xla, kernel, seeds)


def as_fast_key(key: Key) -> jax.Array:
    """A default key as one that gives the same values, with the kernel making its draws."""
    # `define_prng_impl` would leave out JAX 0.12's draws of two words at once, and so change their values.
    fast = threefry_prng_impl._replace(random_bits=_random_bits, name="lal_jax_threefry", tag="lal")
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=fast)


def _random_bits(seed: jax.Array, width: int, shape: tuple[int, ...], **placement: object) -> jax.Array:
    size = math.prod(shape)
    if width != 32 or not 1 < size < 2**31 or not jax.config.values["jax_threefry_partitionable"]:
        return threefry_prng_impl.random_bits(seed, width, shape, **placement)
    return _shaped_words(seed, shape)


@jax.jit(static_argnums=1)
def _shaped_words(seed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """JAX asks for these each time that it lowers a trial, so their two forms are traced only once."""
    return random_words(seed, math.prod(shape)).reshape(shape)
