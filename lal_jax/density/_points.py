"""Check points and queries, and measure the distances between them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike, PyTree

_UNROLLED = 32  # up to this dimension a sum of coordinates fuses with what follows it
_DISTANCES_A_BLOCK = 1 << 24


def as_points(points: ArrayLike) -> AnyArray:
    array = inputs.as_floats(points, "points")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"points must be (n, d), or (n,) for d = 1, and not empty; got shape {array.shape}.")
    if array.ndim == 2 and len(array) == 1 < array.size:
        inputs.warn(
            f"points has shape {array.shape}, which is one point. Each row is a point: is it transposed?"
        )
    inputs.require_finite(array, "points")
    return array.reshape(len(array), -1)


def as_queries(queries: ArrayLike, model: Any) -> AnyArray:
    """Queries as (..., d), in the points' precision: a query equal to a point must stay equal to it."""
    points = model.points
    inputs.check_unbatched(points.ndim == 2, "models")
    inputs.check_fitted_columns(model, queries, "queries")
    array, d = inputs.as_floats(queries, "queries"), points.shape[1]
    inputs.require_finite(array, "queries")
    if d == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (d,):
        raise ValueError(
            f"queries must be (..., {d}) for points of shape {points.shape}, got {array.shape}. "
            "Each row is one point: is one of the two transposed?"
        )
    return array.astype(points.dtype)


def by_rows(function: Callable[..., Any], queries: jax.Array, *shared: PyTree) -> Any:
    """`function(rows, *shared)` on (count, d) queries, in place. Results get the queries' leading axes."""
    results = programs.by_shards(function, queries.reshape(-1, queries.shape[-1]), *shared)
    return jax.tree.map(lambda x: x.reshape(queries.shape[:-1] + x.shape[1:]), results)


def map_queries(function: Callable[[Any], Any], queries: PyTree, points: jax.Array) -> Any:
    """Apply it in blocks whose distances to the points fit in memory."""
    n, d = points.shape
    return programs.map_batches(
        function, queries, max(1, _DISTANCES_A_BLOCK // (n * (d if d > _UNROLLED else 1)))
    )


def squared_distances(queries: jax.Array, columns: jax.Array, scale: jax.Array | None = None) -> jax.Array:
    """(block, n), from queries (block, d) and points (d, n) or (d, block, n).

    Differences come first: expanding the square, or scaling first, cancels for data far from the origin.
    """
    columns = columns[:, None] if columns.ndim == 2 else columns
    if len(columns) > _UNROLLED:
        gaps = queries.T[:, :, None] - columns
        return jnp.square(gaps if scale is None else gaps * scale[:, None, None]).sum(axis=0)
    each = [queries[:, j, None] - column for j, column in enumerate(columns)]
    first, *rest = [jnp.square(gap if scale is None else gap * scale[j]) for j, gap in enumerate(each)]
    return sum(rest, first)


def needed_count(points: AnyArray, n: int, alpha: ArrayLike) -> AnyArray:
    """p > alpha exactly when floor((n + 1) alpha) points conform no better. n + 1 marks an invalid alpha."""
    levels = ranks.as_levels(alpha)
    k = ranks.limit_ranks(n, levels)
    ranks.warn_if_all_infinite(points, k, n, levels, "Every set is the whole space")
    return n + 1 - k


def reaches(counts: jax.Array, needed: AnyArray) -> jax.Array:
    levels = inputs.with_ndim(needed.astype(counts.dtype), counts.ndim + needed.ndim)
    return jnp.greater_equal(inputs.with_trailing(counts, needed.ndim), levels)


def p_values(counts: jax.Array, n: int, valid: jax.Array, dtype: np.dtype) -> jax.Array:
    return jnp.where(valid, numerics.exact_ratio(counts + 1, n + 1).astype(dtype), jnp.nan)
