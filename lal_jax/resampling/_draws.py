"""Random words, indices and resamples. Resample i depends on the key and on i alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax import _core as core

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def seeds(key: jax.Array, count: int) -> jax.Array:
    """(count, 2) words, one row for each resample."""
    return inner_seeds(jax.random.bits(key, (2,), jnp.uint32), count)


def words(seed: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """`count` random words. Streams of one seed are independent."""
    # Fused into a gather, the cipher runs unvectorised and ten times slower. JAX 0.10 fuses across an
    # optimization barrier, but not across a branch, so this one is always taken.
    always = core.any_in_batch(seed[0] | 1 != 0)
    return lax.cond(always, lambda: _threefry(seed, count, stream), lambda: jnp.zeros(count, jnp.uint32))


def _threefry(seed: jax.Array, count: int, stream: int) -> jax.Array:
    """Threefry-2x32, as `jax.random.bits` gives it, but unrolled: JAX's own is a slow loop on the CPU."""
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
    first = words(seed, count, 2 * stream)
    if n <= 2**16:
        return ((first >> 16) * n + (((first & 0xFFFF) * n) >> 16)) >> 16
    low, spill = first * np.uint32(n), _high_product(words(seed, count, 2 * stream + 1), n)
    return _high_product(first, n) + (low + spill < low).astype(jnp.uint32)


def _high_product(x: jax.Array, n: int) -> jax.Array:
    """The upper word of x n, from 16-bit halves: accelerators may lack 64-bit integers."""
    upper, lower, n_upper, n_lower = x >> 16, x & 0xFFFF, n >> 16, n & 0xFFFF
    middle = upper * n_lower + ((lower * n_lower) >> 16)
    return upper * n_upper + (middle >> 16) + ((lower * n_upper + (middle & 0xFFFF)) >> 16)


def permutation(seed: jax.Array, n: int) -> jax.Array:
    """The order of n random words."""
    drawn = lax.bitcast_convert_type(words(seed, n + 1), jnp.int32)
    if n > 2**12:
        return core.argsort(drawn[:n])
    # The index rides in the low bits, which halves the work. The rare ties in the 20 or more bits left go by
    # an index that is scrambled afresh, so that they favour no row.
    low_bits = (1 << (n - 1).bit_length()) - 1
    scramble = drawn[n] & low_bits
    return (
        core.sort((drawn[:n] & ~low_bits) | (jnp.arange(n, dtype=jnp.int32) ^ scramble)) & low_bits ^ scramble
    )


def take(rows: jax.Array, index: jax.Array) -> jax.Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def resample(seed: jax.Array, data: tuple[jax.Array, ...], paired: bool) -> tuple[jax.Array, ...]:
    return tuple(take(x, indices(seed, len(x), len(x), 0 if paired else i)) for i, x in enumerate(data))
