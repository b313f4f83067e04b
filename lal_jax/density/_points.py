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
    inputs.require_finite(array, "points", given=points)
    return array.reshape(len(array), -1)


def as_queries(queries: ArrayLike, model: Any) -> AnyArray:
    """Queries as (..., d), in the points' precision: a query equal to a point must stay equal to it."""
    points = model.points
    inputs.check_unbatched(points.ndim == 2, "models")
    inputs.check_fitted_columns(model, queries, "queries")
    array, d = inputs.as_floats(queries, "queries"), points.shape[1]
    inputs.require_finite(array, "queries", given=queries)
    if d == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (d,):
        advice = "Each row is one point"
        if array.ndim == 2 and len(array) == d:
            advice += ": is queries transposed?"
        elif array.shape[-1:] == (len(points),):
            advice += ": were the fitted points transposed?"
        else:
            advice += ", with the columns of the fitted points."
        raise ValueError(
            f"queries must be (..., {d}) for points of shape {points.shape}, got {array.shape}. {advice}"
        )
    return array.astype(points.dtype)


def as_new_queries(queries: ArrayLike, model: Any) -> AnyArray:
    """Queries for a p-value or a set, whose guarantee is only for points that the model has not seen."""
    array = as_queries(queries, model)
    if inputs.is_concrete(array, model.points) and _were_fitted(array, model):
        inputs.warn(
            "queries are the very points that the model was fitted on. A fitted point is its own neighbour, "
            "so even a far outlier can look ordinary. Fit on one part of the points, and ask about the rest."
        )
    return array


def remember_sample(model: Any, points: AnyArray) -> None:
    """Note the sample of which a model holds only a part. The note is no part of its pytree."""
    if inputs.is_concrete(points):
        vars(model)["_sample"] = points.size, _digest(inputs.fetched(points))


def _were_fitted(queries: AnyArray, model: Any) -> bool:
    """Whether the queries are the model's points, or the sample that those were drawn from, in any order."""
    sample_size, sample_digest = vars(model).get("_sample", (None, None))
    if queries.size not in (model.points.size, sample_size):
        return False
    points, queries = inputs.where_they_lie(model.points, queries)
    rows = queries.reshape(-1, points.shape[1])
    if not (rows == points[:1]).all(axis=1).any():  # this spares new queries the digests
        return False
    return _digest(rows) in (_digest(points), sample_digest)


def _digest(rows: AnyArray) -> list[int]:
    """The same for the same rows in any order. It is found where the rows lie."""
    xp = programs.array_module(rows)
    entries = xp.where(rows == 0, 0, rows).ravel()  # -0 is 0
    words = entries.view(np.uint32).reshape(len(rows), -1)
    columns = np.arange(words.shape[1], dtype=np.uint32)[None]
    by_row = _scrambled(_scrambled(words) + columns).sum(axis=1, dtype=np.uint32)
    return [int(x.sum(dtype=np.uint32)) for x in (_scrambled(by_row), _scrambled(~by_row))]


def _scrambled(words: AnyArray) -> AnyArray:
    for _ in range(2):
        words = (words ^ (words >> 16)) * np.uint32(0x45D9F3B)
    return words ^ (words >> 16)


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
