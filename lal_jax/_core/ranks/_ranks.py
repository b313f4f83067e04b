"""Ranks and miscoverage for arrays of levels: on the host when all is concrete, otherwise on the device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics, programs
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax._core.ranks import _host_ranks as host
from lal_jax._core.ranks import _traced_ranks as traced
from lal_jax._core.ranks._host_ranks import Future
from lal_jax._core.ranks._levels import (
    Ratio,
    Scalar,
    alpha_ratio,
    as_alpha,
    as_future,
    is_probability,
    typed_alpha,
)


class Levels(NamedTuple):
    """Checked levels, and the shape that they broadcast to."""

    alpha: AnyArray
    beta: AnyArray
    m: AnyArray
    shape: tuple[int, ...]

    def shared(self, parts: int) -> Levels:
        """The levels at which so many limits hold together."""
        if parts == 1:
            return self
        if inputs.is_concrete(self.alpha):
            exact = [typed_alpha(level) / parts for level in np.asarray(self.alpha).flat]
            return self._replace(alpha=np.array(exact).reshape(self.alpha.shape))
        alpha = alpha_ratio(self.alpha).value
        return self._replace(alpha=jnp.where(alpha < 1, alpha / parts, alpha))

    def frozen(self) -> tuple[Any, ...]:
        """Concrete levels as plain values, which can be hashed and so can stay out of a traced state."""
        return tuple((tuple(x.ravel().tolist()), x.dtype, x.shape) for x in self[:3])

    @staticmethod
    def thaw(frozen: tuple[Any, ...]) -> Levels:
        alpha, beta, m = (np.array(values, dtype).reshape(shape) for values, dtype, shape in frozen)
        return Levels(alpha, beta, m, np.broadcast_shapes(alpha.shape, beta.shape, m.shape))


def as_levels(alpha: ArrayLike, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> Levels:
    levels: tuple[Any, ...] = alpha, beta, m
    if all(type(level) in (float, int) for level in levels) and (beta == 1 or m != 1):
        return _remembered_levels(*levels)  # plain numbers that cause no warning
    inputs.check_aligned({"alpha": alpha, "beta": beta, "m": m}, {})
    return _checked_levels(alpha, beta, m)


@functools.lru_cache(maxsize=256, typed=True)
def _remembered_levels(alpha: float, beta: float, m: float) -> Levels:
    return _checked_levels(alpha, beta, m)


def _checked_levels(alpha: ArrayLike, beta: ArrayLike, m: ArrayLike) -> Levels:
    alpha, (beta, m) = as_alpha(alpha), as_future(beta, m)
    return Levels(alpha, beta, m, inputs.broadcast_shape(alpha=alpha, beta=beta, m=m))


def limit_ranks(
    n: AnyArray | int, levels: Levels, size: int | None = None, *, candidates: int = 1
) -> AnyArray:
    """k* at level alpha / candidates for n <= size losses, or 0 where a traced level is invalid.

    n broadcasts with the levels. `size` may be left out if n is concrete or m is 1.
    """
    alpha, beta, m, _ = levels
    if inputs.is_concrete(n, alpha, beta, m):
        rank = functools.partial(_host_rank, candidates)
        return _for_each_count(lambda n: on_host(rank, np.int64, n, alpha, beta, m), n, len(levels.shape))
    future, valid = device_future(beta, m)
    size = None if _is_next_loss(m) else _table_size(n, size)
    return _device_ranks(n, alpha_ratio(alpha), future, valid, size, candidates)


def _for_each_count(function: Callable[[np.ndarray], np.ndarray], n: AnyArray | int, ndim: int) -> AnyArray:
    """`function(n)`, which broadcasts n with levels of `ndim` axes, and may add axes after those.

    Counts on a device stay there if they outnumber the values in their range, which are then tabulated.
    """
    counts = inputs.fetched(n)
    if isinstance(counts, np.ndarray) or counts.size == 0:
        return function(np.asarray(counts))
    least, most = int(counts.min()), int(counts.max())
    if most - least + 1 >= counts.size:
        return function(np.asarray(counts))
    ndim = max(ndim, counts.ndim)
    table = function(inputs.with_trailing(np.arange(least, most + 1), ndim))
    places = inputs.with_trailing(inputs.with_ndim(counts - least, ndim + 1), table.ndim - ndim - 1)
    return jnp.take_along_axis(jnp.asarray(table), places, axis=0)[0]


@functools.lru_cache(maxsize=1 << 12, typed=True)
def _host_rank(candidates: int, n: int, alpha: Scalar, beta: Scalar, m: Scalar) -> int:
    return host.rank(int(n), typed_alpha(alpha) / candidates, host.future_of(beta, m))


def miscoverage_at(
    n: AnyArray, k: AnyArray, beta: AnyArray, m: AnyArray, size: int | None = None
) -> AnyArray:
    """a(k) for 0 <= k <= n + 1, or NaN where a traced value is invalid. All four arguments broadcast."""
    # One rank costs the host about the square root of what all ranks cost.
    are_many = size is not None and programs.stays_on_device(k) and k.size**2 > size
    if inputs.is_concrete(n, k, beta, m) and not are_many:
        return on_host(
            lambda n, k, b, m: host.miscoverage(int(n), int(k), host.future_of(b, m)), float, n, k, beta, m
        )
    if size is not None and inputs.is_concrete(n, beta, m) and not _is_next_loss(m):
        table = jnp.asarray(miscoverage_table(n, beta, m, size))  # the host's, whose ties are exact
        ndim = max(table.ndim, k.ndim + 1)
        places = inputs.with_ndim(k[..., None], ndim)
        return jnp.take_along_axis(inputs.with_ndim(table, ndim), places, axis=-1)[..., 0]
    size = None if _is_next_loss(m) else _table_size(n, size)
    chance = _device_miscoverage(n, k, *device_future(beta, m), size)
    return chance if inputs.is_concrete(beta) else _with_slope_in_beta(chance, n, k, beta, m)


@jax.jit
def _with_slope_in_beta(chance: jax.Array, *arrays: jax.Array) -> jax.Array:
    """For m = inf the chance is a Beta distribution function of beta. For any other m it moves in steps."""
    n, k, beta, m = (inputs.with_ndim(x.astype(chance.dtype), chance.ndim) for x in arrays)
    density = jax.scipy.stats.beta.pdf(*jax.lax.stop_gradient((beta, k, n + 1 - k)))
    slope = jnp.where((m == jnp.inf) & (k >= 1) & (k <= n), density, 0)
    return numerics.with_derivative_of(chance, jnp.broadcast_to(slope * beta, chance.shape))


def miscoverage_table(n: AnyArray, beta: AnyArray, m: AnyArray, size: int) -> AnyArray:
    """a(0), ..., a(size + 1) along a new last axis, in the default float type."""
    if not inputs.is_concrete(n, beta, m):
        ndim = max(np.ndim(n), beta.ndim, m.ndim)
        n, beta, m = (inputs.with_ndim(x, ndim)[..., None] for x in (jnp.asarray(n), beta, m))
        return miscoverage_at(n, np.arange(size + 2), beta, m, size)
    return _for_each_count(lambda n: _host_table(n, beta, m, size), n, max(beta.ndim, m.ndim))


def _host_table(n: np.ndarray, beta: AnyArray, m: AnyArray, size: int) -> np.ndarray:
    cases = np.broadcast(n, beta, m)
    table = np.zeros((cases.size, size + 2), inputs.default_float())
    for row, (count, fraction, total) in zip(table, cases, strict=True):
        exact = host.miscoverages(int(count), host.future_of(fraction, total))
        row[: count + 1] = np.maximum(exact[:-1], np.finfo(table.dtype).tiny)
    return table.reshape(*cases.shape, size + 2)


def calibration_sizes(levels: Levels, discard: int = 0) -> AnyArray:
    """The least n with k* <= n - discard, or 0 where a traced level is invalid or allows none."""
    alpha, beta, m, _ = levels
    if inputs.is_concrete(alpha, beta, m):
        return on_host(functools.partial(_host_calibration_size, discard), np.int64, alpha, beta, m)
    future, valid = device_future(beta, m)
    search = functools.partial(traced.min_calibration_size, discard=discard)
    sizes = on_device(search, alpha_ratio(alpha), future)
    return jnp.where(inputs.with_ndim(valid, sizes.ndim), sizes, 0)


def _host_calibration_size(discard: int, alpha: Scalar, beta: Scalar, m: Scalar) -> int:
    level, future = typed_alpha(alpha), host.future_of(beta, m)
    if not (future.finite or future.above):
        raise ValueError("No sample bounds all of infinitely many losses. With m=inf, pass a beta below 1.")
    return host.least(lambda n: host.meets(n, n - discard, level, future), discard + 1, discard + 1)


def on_host(function: Callable[..., Any], dtype: type, *arrays: jax.typing.ArrayLike) -> np.ndarray:
    cases = np.broadcast(*map(np.asarray, arrays))
    return np.array([function(*case) for case in cases], dtype).reshape(cases.shape)


def on_device(function: Callable[..., Any], *trees: object) -> Any:
    """Broadcast a function of scalars. Work that does not depend on an axis is done once for that axis."""
    leaves, structure = jax.tree.flatten(trees)
    ndim = max(jnp.ndim(leaf) for leaf in leaves)
    aligned = [inputs.with_ndim(jnp.asarray(leaf), ndim) for leaf in leaves]

    def mapped(*arrays: jax.Array) -> Any:
        if not arrays[0].ndim:
            return function(*jax.tree.unflatten(structure, arrays))
        if all(len(array) == 1 for array in arrays):
            return jax.tree.map(lambda x: x[None], mapped(*(array[0] for array in arrays)))
        axes = [None if len(array) == 1 else 0 for array in arrays]
        return jax.vmap(mapped, axes)(*(array[0] if len(array) == 1 else array for array in arrays))

    return mapped(*aligned)


def _is_next_loss(m: AnyArray) -> bool:
    return inputs.is_concrete(m) and bool(np.all(m == 1))


def _table_size(n: AnyArray | int, size: int | None) -> int:
    if size is not None:
        return size
    inputs.require_concrete("n can be traced only when m is 1. Pass a Python integer, or limit(where=).", n)
    return int(np.max(n, initial=0))


def device_future(beta: AnyArray, m: AnyArray) -> tuple[Future, AnyArray]:
    largest = traced.largest_count()
    message = f"With traced values m is at most {largest}. Pass math.inf, or set JAX_ENABLE_X64=1."
    inputs.require(lambda m: np.isinf(m) | (m <= largest), message, m)
    if not inputs.is_concrete(beta, m):
        ndim = max(beta.ndim, m.ndim)
        beta = beta.astype(float) if beta.dtype == object else beta
        return traced.future_of(inputs.with_ndim(beta, ndim), inputs.with_ndim(m, ndim))

    def in_words(fraction: Scalar, total: Scalar) -> Future:
        below, above, finite = host.future_of(fraction, total)
        if below + above > largest:  # long odds, rounded toward the higher limit
            below = -(-below * largest // (below + above))
            above = largest - below
        return Future(below, above, finite)

    cases = np.broadcast(beta, m)
    words = np.array([in_words(*case) for case in cases], inputs.default_int()).reshape(*cases.shape, 3)
    return Future(words[..., 0], words[..., 1], words[..., 2] > 0), np.ones(cases.shape, bool)


@jax.jit(static_argnames=("size", "candidates"))
def _device_ranks(
    n: jax.Array, alpha: Ratio, future: Future, valid: jax.Array, size: int | None, candidates: int
) -> jax.Array:
    def one(n: jax.Array, alpha: Ratio, future: Future, valid: jax.Array) -> jax.Array:
        if size is None:
            k = traced.next_loss_rank(n, alpha, candidates)
        else:
            k = traced.rank(n, alpha, future, size, candidates)
        return jnp.where(valid & is_probability(alpha.value) & (n >= 0), k, 0)

    return on_device(one, n.astype(inputs.default_int()), alpha, future, valid)


@jax.jit(static_argnames="size")
def _device_miscoverage(
    n: jax.Array, k: jax.Array, future: Future, valid: jax.Array, size: int | None
) -> jax.Array:
    def one(n: jax.Array, k: jax.Array, future: Future, valid: jax.Array) -> jax.Array:
        if size is None:
            value = numerics.exact_ratio(jnp.maximum(n + 1 - k, 0), n + 1)
        else:
            value = traced.miscoverages(n, future, size)[k]
        return jnp.where(valid, value, jnp.nan)

    return on_device(one, n.astype(inputs.default_int()), k.astype(inputs.default_int()), future, valid)
