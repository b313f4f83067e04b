"""Random words, indices and resamples. Resample i depends on the key and on i alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def seeds(key: jax.Array, count: int) -> jax.Array:
    """(count, 2) words, one row for each resample."""
    return jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i), (2,), jnp.uint32))(
        jnp.arange(count)
    )


def words(seed: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """Threefry-2x32, as `jax.random.bits` gives it. JAX's is a loop on the CPU; unrolled, it fuses."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    x, y = keys[0] + np.uint32(stream), keys[1] + jnp.arange(count, dtype=jnp.uint32)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x, y = x + keys[(group + 1) % 3], y + keys[(group + 2) % 3] + np.uint32(group + 1)
    return x ^ y


def inner_seeds(seed: jax.Array, count: int) -> jax.Array:
    """Seeds for resamples of the resample that `seed` gives."""
    return words(seed, 2 * count, stream=2**32 - 1).reshape(count, 2)


def indices(seed: jax.Array, count: int, n: int, stream: int = 0) -> jax.Array:
    """Uniform on 0..n - 1, as the whole part of n times a random fraction with 16 or more bits to spare."""
    first = lax.optimization_barrier(words(seed, count, 2 * stream))
    if n <= 2**16:
        return ((first >> 16) * n + (((first & 0xFFFF) * n) >> 16)) >> 16
    low, spill = first * np.uint32(n), _high_product(words(seed, count, 2 * stream + 1), n)
    return _high_product(first, n) + (low + spill < low).astype(jnp.uint32)


def _high_product(x: jax.Array, n: int) -> jax.Array:
    """The upper word of x n, from 16-bit halves: accelerators may lack 64-bit integers."""
    upper, lower, n_upper, n_lower = x >> 16, x & 0xFFFF, n >> 16, n & 0xFFFF
    middle = upper * n_lower + ((lower * n_lower) >> 16)
    return upper * n_upper + (middle >> 16) + ((lower * n_upper + (middle & 0xFFFF)) >> 16)


def take(rows: jax.Array, index: jax.Array) -> jax.Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def resample(seed: jax.Array, data: tuple[jax.Array, ...], paired: bool) -> tuple[jax.Array, ...]:
    return tuple(take(x, indices(seed, len(x), len(x), 0 if paired else i)) for i, x in enumerate(data))
