"""Miscoverage and ranks on the device, accurate in float32, for traced levels or a traced count.

Float32 special functions miss the level badly at large n. These functions sum the logarithms of
neighbouring masses' ratios outward from the mode, which is found in exact integer arithmetic.
All take scalars; callers vectorise them.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, numerics
from lal_jax._core.inputs import AnyArray
from lal_jax._core.ranks._host_ranks import Future
from lal_jax._core.ranks._levels import Ratio, is_fraction, traced_ratio


def largest_count() -> int:
    return 2 ** (8 * inputs.default_int().itemsize - 1) - 2


def _tie_room() -> float:
    """Room for rounding error, so that an exact tie with alpha counts as met."""
    return 2e-6 if inputs.default_float() == jnp.float32 else 1e-13


def _multiply_divide(a: AnyArray, b: AnyArray, c: AnyArray) -> tuple[jax.Array, jax.Array]:
    """divmod(a b, c) for 0 <= b <= c, by long multiplication, since the product may not fit in a word."""
    bits = 8 * inputs.default_int().itemsize
    a, b, c = (x.astype(f"uint{bits}") for x in jnp.broadcast_arrays(a, b, c))

    def step(carry: tuple[jax.Array, jax.Array], bit: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        quotient, remainder = 2 * carry[0], carry[1]
        for addend in (remainder, b * ((a >> bit) & 1)):
            wraps = remainder + addend >= c
            quotient += wraps.astype(a.dtype)
            remainder = jnp.where(wraps, remainder + addend - c, remainder + addend)
        return (quotient, remainder), None

    zero = jnp.zeros_like(a ^ b ^ c)
    (quotient, remainder), _ = lax.scan(step, (zero, zero), jnp.arange(bits, dtype=a.dtype)[::-1])
    return quotient.astype(inputs.default_int()), remainder.astype(inputs.default_int())


@jax.jit
def future_of(beta: jax.Array, m: jax.Array) -> tuple[Future, AnyArray]:
    """The future that beta and m describe, and whether they are valid. Takes arrays."""
    numerator, denominator, value = traced_ratio(beta)
    scale = (largest_count() + 2) // 2
    # As on the host: in float64, i / m is tied with the float that it rounds to.
    lowered = value * (1 - 2.0**-52) if beta.dtype.itemsize == 8 else value
    scaled = jnp.where(value == 1, float(scale), jnp.ceil(lowered * scale)).astype(inputs.default_int())
    numerator = jnp.where(denominator > 0, numerator, scaled)
    denominator = jnp.where(denominator > 0, denominator, scale)

    finite = jnp.isfinite(m)
    whole = jnp.where(finite, m, 1).astype(inputs.default_int())
    valid = is_fraction(value) & (m >= 1) & (m == jnp.floor(m)) & (whole <= largest_count()) & (whole >= 1)
    quotient, remainder = _multiply_divide(whole, numerator, denominator)
    i = jnp.where(remainder > 0, quotient + 1, quotient)
    below, above = jnp.where(finite, i - 1, numerator), jnp.where(finite, whole - i, denominator - numerator)
    return Future(below, above, finite), valid


def miscoverages(n: jax.Array, future: Future, size: int) -> jax.Array:
    """a(0), ..., a(size + 1) for n <= size losses."""
    dtype = inputs.default_float()
    below, above, finite = (x.astype(dtype) for x in future)
    j = jnp.arange(size, dtype=inputs.default_int())
    left, right = (j + 1).astype(dtype), (n - j).astype(dtype)
    rising, falling = right * (below + finite * left), left * (above + finite * right)
    # rising - falling, formed around its zero so that nothing cancels.
    mode, remainder = _multiply_divide(n + 1, future.below, jnp.maximum(future.below + future.above, 1))
    excess = remainder.astype(dtype) + (mode - 1 - j).astype(dtype) * (below + above)
    steps = jnp.where(2 * jnp.abs(excess) < falling, jnp.log1p(excess / falling), jnp.log(rising / falling))
    steps = jnp.where(j < n, steps, 0)

    upward = jnp.pad(jnp.cumsum(jnp.where(j >= mode, steps, 0)), (1, 0))
    downward = jnp.pad(lax.cumsum(jnp.where(j < mode, steps, 0), reverse=True), (0, 1))
    possible = jnp.arange(size + 1) <= n
    tails = lax.cumsum(jnp.where(possible, jnp.exp(upward - downward), 0), reverse=True)
    return jnp.pad(jnp.where(possible, jnp.clip(tails / tails[0], jnp.finfo(dtype).tiny, 1), 0), (0, 1))


def next_loss_rank(n: jax.Array, alpha: Ratio, candidates: int) -> jax.Array:
    """ceil((n + 1)(1 - alpha / candidates)), in integers wherever alpha is a short fraction."""
    exact, _ = _multiply_divide(n + 1, alpha.numerator, jnp.maximum(alpha.denominator, 1))
    room = 1 + 2 * jnp.finfo(alpha.value.dtype).eps
    rounded = jnp.floor((n + 1).astype(alpha.value.dtype) * alpha.value * room).astype(exact.dtype)
    return jnp.maximum(n + 1 - jnp.where(alpha.denominator > 0, exact, rounded) // candidates, 1)


def rank(n: jax.Array, alpha: Ratio, future: Future, size: int, candidates: int) -> jax.Array:
    level = alpha.value * ((1 + _tie_room()) / candidates)
    general = jnp.searchsorted(-miscoverages(n, future, size), -level).astype(inputs.default_int())
    single = future.below + future.above == 0
    return jnp.where(single, next_loss_rank(n, alpha, candidates), jnp.maximum(general, 1))


def min_calibration_size(alpha: Ratio, future: Future, discard: int) -> jax.Array:
    """The least n with a(n - discard) <= alpha, or 0 if there is none that an integer can hold."""
    dtype, block = inputs.default_float(), 1024
    below, above, finite = (x.astype(dtype) for x in future)
    t = jnp.arange(discard, dtype=dtype)[None]

    def scan_block(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        start, log_none, lost, _ = state
        sizes = start + 1 + jnp.arange(block, dtype=start.dtype)
        n = sizes.astype(dtype)
        # The chance that no loss of n lies above the future one, then 1, 2, ..., `discard` of them.
        steps = jnp.cumsum(-jnp.log1p((above + finite) / (below + finite * n)))
        rest = jnp.maximum(n[:, None] - t, 0)
        ratios = rest * (above + finite * (t + 1)) / ((t + 1) * (below + finite * jnp.maximum(rest, 1)))
        log_terms = jnp.pad(jnp.cumsum(jnp.log(ratios), axis=1), ((0, 0), (1, 0)))
        log_first = log_none + (steps + lost)
        room = _tie_room() + jnp.finfo(dtype).eps * log_first  # shrinks as rounding error grows
        met = log_first + jax.nn.logsumexp(log_terms, axis=1) <= jnp.log(alpha.value) + room
        met &= sizes > discard
        total, lost = numerics.Sum(log_none, lost).add(steps[-1])  # there may be many blocks
        return start + block, total, lost, jnp.where(met.any(), sizes[jnp.argmax(met)], 0)

    possible = (above + finite > 0) & (alpha.value > 0) & (alpha.value < 1)
    count, zero = jnp.zeros((), inputs.default_int()), jnp.zeros((), dtype)

    def searching(state: tuple[jax.Array, ...]) -> jax.Array:
        return possible & (state[3] == 0) & (state[0] < 2**31 - 2 * block)

    first: tuple[jax.Array, ...] = (count, zero, zero, count)
    return lax.while_loop(searching, scan_block, first)[3]
