"""What a series' autocovariances say: its long-run variance, and the best length of a block."""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, numerics
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling._data import as_data

BlockKind: TypeAlias = Literal["stationary", "circular"]


def autocovariances(x: jax.Array, lags: int) -> jax.Array:
    """c_0 to c_lags of a centred series, with divisor n."""
    padded = jnp.pad(x, (0, lags))
    return lax.map(lambda k: jnp.mean(x * lax.dynamic_slice_in_dim(padded, k, len(x))), jnp.arange(lags + 1))


def standardized(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The series centred and divided by a unit that keeps its squares in range, and that unit."""
    shifted = x - x[0]
    unit = numerics.largest_magnitude(shifted, 0)[0]
    return shifted / unit - jnp.mean(shifted / unit), unit


def optimal_block_length(series: ArrayLike, blocks: BlockKind = "stationary") -> jax.Array:
    """The block length that best estimates the variance of a mean.

    For estimates $G$ and $D$ from the series' autocovariances it is $(2 G^2 n / D)^{1/3}$, and at least 1.

    Args:
        series: `(n, ...)`, with time along the first axis.
        blocks: "stationary" or "circular".

    Returns:
        A length of at least 1 for each column. It need not be whole.

    Examples:
        >>> noise = jax.random.normal(jax.random.key(0), (1009,))
        >>> bool(lal.resampling.optimal_block_length(jnp.convolve(noise, jnp.ones(10), "valid")) > 10)
        True

    References:
        - Politis and White (2004), Automatic Block-Length Selection for the Dependent Bootstrap.
          doi:10.1081/ETC-120028836
        - Patton, Politis and White (2009), a correction to that paper. doi:10.1080/07474930802459016
    """
    inputs.check_option(blocks, BlockKind, "blocks")
    return best_lengths(inputs.as_floats(as_data((series,))[0], "series"), blocks)


@jax.jit(static_argnames="blocks")
def best_lengths(series: jax.Array, blocks: BlockKind) -> jax.Array:
    n = len(series)
    run = max(5, int(math.log10(n)))
    widest = math.ceil(math.sqrt(n)) + run

    def of_column(x: jax.Array) -> jax.Array:
        c, k = autocovariances(standardized(x)[0], widest + run), jnp.arange(1, widest + 1, dtype=x.dtype)
        small = abs(c) < 2 * math.sqrt(math.log10(n) / n) * c[0]
        quiet = jnp.stack([small[i : i + widest] for i in range(1, run + 1)]).all(axis=0)
        width = jnp.min(jnp.where(quiet, 2 * k, widest), initial=widest)
        terms = jnp.clip(2 * (1 - k / width), 0, 1) * c[1 : widest + 1]
        ratio = 2 * jnp.sum(k * terms) / jnp.where(c[0] == 0, 1, c[0] + 2 * terms.sum())
        cube = n * jnp.square(ratio) * (1.0 if blocks == "stationary" else 1.5)
        length = jnp.cbrt(jnp.where(cube == 0, 0, cube))  # the root's slope at 0 must not reach the series
        return jnp.clip(length, 1, math.ceil(min(3 * math.sqrt(n), n / 3)))

    return lax.map(of_column, series.reshape(n, -1).T).reshape(series.shape[1:])
