"""Random seeds, indices and resamples. Resample i depends on the key and on i alone."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import native, order, programs
from lal_jax._core.inputs import Key

_DRAWS_A_BLOCK = 1 << 21


def seeds(key: Key, count: int) -> jax.Array:
    """(count, 2) words, one row for each resample."""
    if str(key.dtype) == "key<fry>" and jax.config.values["jax_threefry_partitionable"]:
        return inner_seeds(native.random_words(jax.random.key_data(key), 2), count)  # quicker to compile
    return inner_seeds(jax.random.bits(key, (2,), jnp.uint32), count)


def inner_seeds(seed: jax.Array, count: int) -> jax.Array:
    """Seeds for resamples of the resample that `seed` gives."""
    return native.random_words(seed, 2 * count, stream=2**32 - 1).reshape(count, 2)


def indices(seed: jax.Array, count: int, n: int, stream: int = 0) -> jax.Array:
    """Uniform on 0..n - 1, as the whole part of n times a random fraction with 16 or more bits to spare."""
    first = native.random_words(seed, count, 2 * stream)
    if n <= 2**16:
        return ((first >> 16) * n + (((first & 0xFFFF) * n) >> 16)) >> 16
    low, spill = first * np.uint32(n), _high_product(native.random_words(seed, count, 2 * stream + 1), n)
    return _high_product(first, n) + (low + spill < low).astype(jnp.uint32)


def _high_product(x: jax.Array, n: int) -> jax.Array:
    """The upper word of x n, from 16-bit halves: accelerators may lack 64-bit integers."""
    upper, lower, n_upper, n_lower = x >> 16, x & 0xFFFF, n >> 16, n & 0xFFFF
    middle = upper * n_lower + ((lower * n_lower) >> 16)
    return upper * n_upper + (middle >> 16) + ((lower * n_upper + (middle & 0xFFFF)) >> 16)


def permutation(seed: jax.Array, n: int) -> jax.Array:
    """The order of n random words."""
    drawn = lax.bitcast_convert_type(native.random_words(seed, n + 1), jnp.int32)
    if n > 2**12:
        return order.argsort(drawn[:n])
    # The index rides in the low bits, which halves the work. The rare ties in the 20 or more bits left go by
    # an index that is scrambled afresh, so that they favour no row.
    low_bits = (1 << (n - 1).bit_length()) - 1
    scramble = drawn[n] & low_bits
    return (
        order.sort((drawn[:n] & ~low_bits) | (jnp.arange(n, dtype=jnp.int32) ^ scramble)) & low_bits
        ^ scramble
    )


def take(rows: jax.Array, index: jax.Array) -> jax.Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def resample(seed: jax.Array, data: tuple[jax.Array, ...], paired: bool) -> tuple[jax.Array, ...]:
    return tuple(take(x, indices(seed, len(x), len(x), 0 if paired else i)) for i, x in enumerate(data))


def resampled_sums(seeds: jax.Array, values: jax.Array) -> jax.Array:
    """For each seed, the sum of its resample of the values."""

    def block(seeds: jax.Array, values: jax.Array) -> jax.Array:
        index = indices(seeds, len(values), len(values))
        return take(values, index.ravel()).reshape(index.shape).sum(axis=1)  # a TPU compiles it sooner flat

    return _sums(block, seeds, values, replace=True)


def subset_sums(seeds: jax.Array, values: jax.Array) -> jax.Array:
    """For each seed, the sum of the values that a coin picks."""
    count = programs.divide_up(len(values), 32)
    return _sums(
        lambda seeds, values: marked_sums(native.random_words(seeds, count), values),
        seeds,
        values,
        replace=False,
    )


def marked_sums(words: jax.Array, values: jax.Array) -> jax.Array:
    """For each row of words, the sum of the values i for which bit i % 32 of word i // 32 is set."""
    bits = words[..., None] >> jnp.arange(min(len(values), 32), dtype=jnp.uint32)[None, None] & 1
    return jnp.where(bits.reshape(len(words), -1)[:, : len(values)] == 1, values[None], 0).sum(axis=1)


def _sums(block: Callable[..., jax.Array], seeds: jax.Array, values: jax.Array, replace: bool) -> jax.Array:
    def xla(seeds: jax.Array, values: jax.Array) -> jax.Array:
        return programs.map_batches(
            lambda some: block(some, values), seeds, max(1, _DRAWS_A_BLOCK // len(values))
        )

    def kernel(seeds: jax.Array, values: jax.Array) -> jax.Array:
        return native.call(
            "resampled_sums",
            jax.ShapeDtypeStruct(seeds.shape[:1], values.dtype),
            seeds,
            values,
            replace=replace,
        )

    return native.on_cpu_or(xla, kernel, seeds, values)
