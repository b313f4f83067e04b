"""Check alpha, beta and m, and recover the number that the user typed from its float.

A float is read as the simplest fraction within rounding of it. The host and the device use one table of
denominators, so a level means the same whether or not it is traced.
"""

from __future__ import annotations

import functools
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs
from lal_jax._core.inputs import AnyArray, ArrayLike

Scalar: TypeAlias = np.floating | Fraction  # one entry of an array of levels


def _as_level(value: ArrayLike, name: str) -> AnyArray:
    if isinstance(value, Fraction):
        return np.asarray(value)
    level = inputs.owned(inputs.as_array(value, name))  # hooks keep their levels
    if level.dtype == bool:
        raise TypeError(f"{name} must be a number, got a boolean.")
    return np.asarray(level) if inputs.is_concrete(level) else level


def as_alpha(value: ArrayLike, name: str = "alpha") -> AnyArray:
    alpha = _as_level(value, name)
    message = f"{name} must lie strictly between 0 and 1"
    hint = ": it is the error level, 0.05 for 95% confidence." if name == "alpha" else "."
    inputs.require(is_probability, message + hint, alpha)
    return alpha


def as_beta(value: ArrayLike) -> AnyArray:
    beta = _as_level(value, "beta")
    inputs.require(
        is_fraction, "beta must lie in (0, 1]: it is the fraction of losses to bound, 0.9 for 90%.", beta
    )
    return beta


def as_m(value: ArrayLike) -> AnyArray:
    m = _as_level(value, "m")
    inputs.require(
        lambda m: (m >= 1) & (np.floor(m) == m), "m must be a whole number from 1 up, or math.inf.", m
    )
    return m


def as_future(beta: ArrayLike, m: ArrayLike) -> tuple[AnyArray, AnyArray]:
    inputs.check_aligned({"beta": beta, "m": m}, {})
    beta, m = as_beta(beta), as_m(m)
    message = (
        "beta has no effect with m = 1, since one loss either stays under the limit or does not. "
        "Say with m how many future losses are meant, such as m=math.inf for all of them."
    )
    if not (isinstance(beta, np.ndarray) and (beta == 1).all()):
        inputs.warn_if(lambda m: m.size and (m == 1).all(), message, m)
    return beta, m


def is_probability(level: AnyArray) -> AnyArray:
    return (level > 0) & (level < 1)


def is_fraction(level: AnyArray) -> AnyArray:
    return (level > 0) & (level <= 1)


class _Grid(NamedTuple):
    denominators: np.ndarray  # simplest first
    relative: np.ndarray  # how far a level may lie from a fraction, for each denominator
    absolute: float


@functools.cache
def _grid(dtype: np.dtype) -> _Grid:
    eps = float(jnp.finfo(dtype).eps)
    double = dtype.itemsize == 8
    # A decimal costs the user its digits; any other fraction costs a numerator and a denominator.
    cost = {q: q * q for q in range(2, 1001)} | {10**p: 10**p for p in range(1, 13 if double else 7)}
    denominators = sorted(cost, key=cost.__getitem__)
    if dtype.itemsize < 4:
        return _Grid(np.array(denominators, float), np.full(len(cost), eps / 2), eps / 4)
    # `1 - 0.9` carries the rounding error of 0.9, which is large next to 0.1. Only short numbers get that
    # much room, so that few levels are moved by chance.
    relative = [1e-6 if double else 4e-6 if cost[q] <= 10**4 else eps / 2 for q in denominators]
    return _Grid(np.array(denominators, float), np.array(relative), eps if double else eps / 2)


@functools.lru_cache(maxsize=1 << 14)
def _short_fraction(value: float, dtype: np.dtype) -> Fraction | None:
    q, relative, absolute = _grid(dtype)
    p = np.rint(value * q)
    close = (np.abs(value * q - p) <= np.minimum(relative * value, absolute) * q) & (p < q)
    first = close.argmax()
    return Fraction(int(p[first]), int(q[first])) if close[first] else None


def typed_alpha(level: Scalar) -> Fraction:
    """The exact error level. A long one is tied with whatever rounds to it."""
    if isinstance(level, Fraction):
        return level
    if (short := _short_fraction(float(level), level.dtype)) is not None:
        return short
    half_step = Fraction(float(np.spacing(level))) / 2 if level.dtype.itemsize >= 4 else 0
    return Fraction(float(level)) + half_step


def typed_beta(level: Scalar) -> Fraction:
    """The exact fraction of losses. In float64, i / m is tied with the float that it rounds to."""
    if isinstance(level, Fraction):
        return level
    if level == 1:
        return Fraction(1)
    if (short := _short_fraction(float(level), level.dtype)) is not None:
        return short
    half_step = Fraction(float(np.spacing(level))) / 2 if level.dtype.itemsize == 8 else 0
    return Fraction(float(level)) - half_step


class Ratio(NamedTuple):
    """A level on the device: numerator / denominator, or `value` alone where the denominator is 0."""

    numerator: AnyArray
    denominator: AnyArray
    value: AnyArray


def alpha_ratio(alpha: AnyArray) -> Ratio:
    if not inputs.is_concrete(alpha):
        return traced_ratio(alpha)
    exact = [typed_alpha(level) for level in np.asarray(alpha).flat]
    pairs = [(f.numerator, f.denominator) if f.denominator < 2**31 else (0, 0) for f in exact]
    integers = np.array(pairs, inputs.default_int()).reshape(*alpha.shape, 2)
    return Ratio(
        integers[..., 0], integers[..., 1], np.array(exact, inputs.default_float()).reshape(alpha.shape)
    )


@jax.jit
def traced_ratio(level: jax.Array) -> Ratio:
    level = lax.stop_gradient(level if jnp.issubdtype(level.dtype, jnp.floating) else level.astype(float))
    grid, dtype = _grid(level.dtype), inputs.default_float()
    q, relative = grid.denominators.astype(dtype), grid.relative.astype(dtype)

    def read(value: jax.Array) -> tuple[jax.Array, ...]:
        p = jnp.rint(value * q)
        room = jnp.minimum(relative * value, grid.absolute) * q
        close = (jnp.abs(_product_minus(value, q, p)) <= room) & (p < q)
        first, found = jnp.argmax(close), close.any()
        top, bottom = p[first], jnp.asarray(q)[first]
        numerator, denominator = (jnp.where(found, x, 0).astype(inputs.default_int()) for x in (top, bottom))
        return numerator, denominator, jnp.where(found, top / bottom, value)

    return Ratio(*jnp.vectorize(read, signature="()->(),(),()")(level.astype(dtype)))


def _product_minus(x: jax.Array, q: np.ndarray, p: jax.Array) -> jax.Array:
    """x q - p. In float32 the product's rounding would swamp the answer, so it is formed from halves."""
    if x.dtype != jnp.float32:
        return x * q - p
    x_high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, jnp.int32) & ~0xFFF, jnp.float32)
    q_high = (q.view(np.int32) & ~0xFFF).view(np.float32)
    x_low, q_low = x - x_high, q - q_high
    return (x_high * q_high - p) + x_high * q_low + x_low * q_high + x_low * q_low
