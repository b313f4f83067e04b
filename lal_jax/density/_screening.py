"""Distances in many dimensions by a matrix product, which accelerators do far faster than differences.

|a|^2 + |b|^2 - 2ab cancels, so it only screens: it gives bounds, and what they leave open is settled exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import numerics, programs
from lal_jax._core.inputs import PyTree
from lal_jax.density._points import map_queries, squared_distances

FEWEST_DIMENSIONS = 32
_SPARE_CANDIDATES = 16
_BOUNDS_A_BLOCK = 1 << 24
_SETTLED_AT_ONCE = 32


def map_screened(
    function: Callable[[jax.Array], Any], queries: jax.Array, points: jax.Array, k: int = 0
) -> Any:
    each = max(len(points), (k + _SPARE_CANDIDATES) * points.shape[1])
    return programs.map_batches(function, queries, max(1, _BOUNDS_A_BLOCK // each))


def distance_bounds(
    queries: jax.Array, points: jax.Array, scale: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Bounds on the squared distances, (block, n).

    In any order of summation, rounding costs at most (d + 8) eps (|a|^2 + |b|^2). Twice that leaves room for
    a TPU, which builds a float32 product from several narrower ones.
    """
    queries, points = lax.stop_gradient((queries, points))
    centre, d, info = points.mean(axis=0, keepdims=True), points.shape[1], jnp.finfo(points.dtype)
    a, b = ((x - centre) * (1 if scale is None else scale[None]) for x in (queries, points))
    sizes = jnp.square(a).sum(axis=1)[:, None] + jnp.square(b).sum(axis=1)[None]
    rough, error = sizes - 2 * numerics.matmul(a, b.T), 2 * (d + 8) * (info.eps * sizes + info.tiny)
    known = jnp.isfinite(rough + error)
    return jnp.where(known, jnp.maximum(rough - error, 0), 0), jnp.where(known, rough + error, jnp.inf)


def settle(exact: Callable[[jax.Array], Any], queries: jax.Array, is_open: jax.Array, results: PyTree) -> Any:
    """Replace the open queries' results by exact ones, a few at a time."""
    size = min(_SETTLED_AT_ONCE, len(queries))
    rows = jnp.nonzero(is_open, size=len(queries) + size, fill_value=len(queries))[0]

    def step(state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        some = lax.dynamic_slice_in_dim(rows, state[0], size)
        found = exact(queries.at[some].get(mode="clip"))
        return state[0] + size, jax.tree.map(
            lambda old, new: old.at[some].set(new, mode="drop"), state[1], found
        )

    count = is_open.sum()
    return lax.while_loop(lambda state: state[0] < count, step, (jnp.zeros_like(count), results))[1]


def nearest(queries: jax.Array, points: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """The squared distances to each query's k nearest points, in rising order, and those points' rows."""

    def exact(some: jax.Array) -> jax.Array:
        return map_queries(lambda block: lax.top_k(-squared_distances(block, fixed.T), k)[1], some, fixed)

    def measured(block: jax.Array, points: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.square(block[:, None] - points[rows]).sum(axis=-1)

    def screened(block: jax.Array) -> tuple[jax.Array, jax.Array]:
        still = lax.stop_gradient(block)
        bounds, candidates = lax.top_k(
            -distance_bounds(still, fixed)[0], min(k + _SPARE_CANDIDATES, len(points))
        )
        least, places = lax.top_k(-measured(still, fixed, candidates), k)
        is_open = bounds[:, -1] > least[:, -1]  # a point that is no candidate may be nearer
        rows = settle(exact, still, is_open, jnp.take_along_axis(candidates, places, axis=1))
        return measured(block, points, rows), rows

    fixed = lax.stop_gradient(points)
    return map_screened(screened, queries, points, k)
