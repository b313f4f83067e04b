"""The full conformal set for the distance to the k-th nearest neighbour: Remark 5.2 of Lei et al."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, order, programs, results
from lal_jax._core.inputs import ArrayLike
from lal_jax.density import _screening
from lal_jax.density._names import remember_names
from lal_jax.density._points import (
    as_new_queries,
    as_points,
    as_queries,
    by_rows,
    map_queries,
    needed_count,
    p_values,
    reaches,
    squared_distances,
)


@results.pytree
class NeighborModel:
    """Prediction sets from the distance to the k-th nearest point.

    Attributes:
        points: The fitted points.
        radii: `(n, 2)`: their distances to their (k - 1)-th and k-th nearest other points.
        k: Which neighbour counts.
    """

    points: jax.Array
    radii: jax.Array
    k: int = results.static_field()

    @programs.keeps_sharding()
    def distance(self, queries: ArrayLike) -> jax.Array:
        """The distance from each query to its k-th nearest point.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.

        Returns:
            A distance for each query.
        """
        return _compare(self, as_queries(queries, self))[0]

    @programs.keeps_sharding()
    def p_value(self, queries: ArrayLike) -> jax.Array:
        """How ordinary each query is. For an ordinary one, P(p <= alpha) <= alpha.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.

        Returns:
            For each query, the share of the points and the query whose k-th neighbour is at least as far as
            the query's.
        """
        distances, counts = _compare(self, as_new_queries(queries, self))
        return p_values(counts, len(self.points), counts >= 0, distances.dtype)

    @programs.keeps_sharding()
    def contains(self, queries: ArrayLike, alpha: ArrayLike) -> jax.Array:
        """Whether each query lies in the set, which is `p_value > alpha`.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.
            alpha: The chance that the next point falls outside the set.

        Returns:
            A boolean for each query, with one more axis for each of alpha's. Under `jit`, invalid input gives
            False.
        """
        counts = _compare(self, as_new_queries(queries, self))[1]
        return reaches(counts, needed_count(self.points, len(self.points), alpha))


def fit_neighbors(points: ArrayLike, k: int) -> NeighborModel:
    """A model whose set holds the next point with probability at least 1 - alpha, with no bandwidth.

    It suits higher dimensions than `fit`, under the same assumption. Distances are Euclidean, so put the
    columns on one scale, without learning it from these points.

    For a query $x_{n+1}$, let $d_i$ be the distance from each of the n + 1 points to its k-th neighbour among
    them. The set is where $p > alpha$:

        p = sum_{i=1}^{n+1} [d_i >= d_{n+1}] / (n + 1)

    Args:
        points: `(n, d)`, or `(n,)` for d = 1.
        k: Which neighbour counts, from 1 to n.

    Returns:
        A `NeighborModel`.

    Examples:
        >>> lal.density.fit_neighbors(jnp.arange(19), 2).contains([7.5, 30.0], 0.1).tolist()
        [True, False]

    References:
        Lei, Robins and Wasserman (2013), Distribution-Free Prediction Sets, Remark 5.2.
        doi:10.1080/01621459.2012.751873
    """
    given, points, k = points, as_points(points), inputs.as_size(k, "k")
    if k > len(points):
        raise ValueError(
            f"k must be at most the number of points, but k is {k} and points is {points.shape}."
        )
    return remember_names(_fit(points, k), given)


def _scale(points: jax.Array) -> jax.Array:
    """The power of two by which to multiply coordinates, so that squared distances stay in range.

    It is the nearest to 1 that brings the typical gap between rows within the fourth root of the range.
    The typical gap is a geometric mean, so that a far outlier cannot push the other gaps out of range.
    """
    points, info = lax.stop_gradient(points), jnp.finfo(points.dtype)
    steps = jnp.concatenate([points[:1], points[1:] - points[:-1]])  # the first is from the origin
    gaps = jnp.minimum(jnp.abs(steps).max(axis=1), info.max)
    exponents = jnp.log2(jnp.where(gaps > 0, gaps, 1))
    typical = exponents.sum() / jnp.maximum((gaps > 0).sum(), 1).astype(points.dtype)
    shift = jnp.clip(typical, -info.maxexp // 4, info.maxexp // 4) - typical
    headroom = jnp.maximum(info.maxexp - 3 - jnp.log2(jnp.abs(points).max()), 0)
    return _power_of_two(jnp.nan_to_num(jnp.minimum(shift, headroom)))


def _power_of_two(exponent: jax.Array) -> jax.Array:
    """2 to the whole part of the exponent. It is built from its bits, since `exp2` is not exact."""
    info = jnp.finfo(exponent.dtype)
    biased = exponent.astype(f"int{info.bits}") + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)


def _distances(squared: jax.Array, scale: jax.Array) -> jax.Array:
    """Distances in the points' own units. Only 0 gives 0, and its gradient is finite."""
    roots = jnp.sqrt(jnp.where(squared == 0, 1, squared)) / scale
    return jnp.where(squared == 0, 0, jnp.maximum(roots, jnp.finfo(squared.dtype).tiny))


@jax.jit(static_argnames="k")
def _fit(points: jax.Array, k: int) -> NeighborModel:
    # A point's distance to itself comes first, so rank k + 1 is the k-th neighbour.
    def xla(points: jax.Array) -> jax.Array:
        if points.shape[1] >= _screening.FEWEST_DIMENSIONS:
            return _screening.nearest(points, points, min(k + 1, len(points)))[0][:, np.array([k - 1, -1])]
        ranks = jnp.array([k, k + 1])
        return map_queries(
            lambda block: order.order_statistics(squared_distances(block, points.T), ranks), points, points
        )

    def kernel(points: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct((len(points), 2), points.dtype)
        return native.call("nearest", result, points, points, jnp.array([k - 1, k], jnp.int32))

    scale = _scale(points)
    found = _distances(native.on_cpu_or(xla, kernel, points * scale), scale)
    found = found.at[:, 1].set(jnp.inf) if k == len(points) else found
    return NeighborModel(points, jnp.where(jnp.isfinite(points).all(), found, jnp.nan), k)


@jax.jit
def _compare(model: NeighborModel, queries: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each query's distance, and how many points conform no better; NaN and -1 for invalid input."""
    room = 1 - float(jnp.finfo(queries.dtype).eps) * (8 + 2 * math.sqrt(queries.shape[-1]))  # keeps ties

    def xla(
        rows: jax.Array, points: jax.Array, nearer: jax.Array, farther: jax.Array
    ) -> tuple[jax.Array, ...]:
        if len(rows) and points.shape[1] >= _screening.FEWEST_DIMENSIONS:
            squared, near = _screening.nearest(rows, points, model.k)
            least = lax.stop_gradient(squared[:, -1:]) * room
            # Any other point is at least as far from the query, which so cannot shorten its radius enough.
            shortened = (farther[near] >= least) & (jnp.maximum(squared, nearer[near]) < least)
            wider = jnp.sum(farther[None] >= least, axis=1, dtype=jnp.int32)
            return squared[:, -1], wider - shortened.sum(axis=1, dtype=jnp.int32)

        def compare(block: jax.Array) -> tuple[jax.Array, jax.Array]:
            squared = squared_distances(block, points.T)
            own = order.order_statistics(squared, jnp.array([model.k]))
            augmented = jnp.clip(
                squared, nearer[None], farther[None]
            )  # the query may become a k-th neighbour
            return own[:, 0], jnp.sum(augmented >= own * room, axis=1, dtype=jnp.int32)

        return map_queries(compare, rows, points)

    def kernel(rows: jax.Array, *arrays: jax.Array) -> tuple[jax.Array, ...]:
        results = [jax.ShapeDtypeStruct(rows.shape[:1], dtype) for dtype in (rows.dtype, np.int32)]
        return tuple(
            native.call("neighbor_counts", results, rows, *arrays, k=np.int64(model.k), room=np.float64(room))
        )

    scale = _scale(model.points)
    radii = lax.stop_gradient(jnp.square(model.radii.T * scale))
    search = functools.partial(native.on_cpu_or, xla, kernel)
    own, counts = by_rows(search, queries * scale, model.points * scale, *radii)
    distances = _distances(own, scale)
    valid = jnp.isfinite(queries).all(axis=-1) & ~jnp.isnan(model.radii[0, 0])
    return jnp.where(valid, distances, jnp.nan), jnp.where(valid, counts, -1)
