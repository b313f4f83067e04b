"""The full conformal set of a kernel density estimate."""

from __future__ import annotations

import functools
import math
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, order, programs, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.density import _volume
from lal_jax.density._kernels import KERNELS, KernelName
from lal_jax.density._names import remember_names
from lal_jax.density._points import (
    as_new_queries,
    as_points,
    as_queries,
    by_rows,
    needed_count,
    p_values,
    reaches,
)
from lal_jax.density._sums import Sums
from lal_jax.density._volume import Counted, Region, Volume

Set: TypeAlias = Literal["conformal", "inner", "outer"]

_USE_LOGS = "log_volume gives its logarithm."


@results.pytree
class KernelModel:
    """A kernel density estimate and its prediction sets.

    Attributes:
        points: The fitted points, sorted by their scores.
        scores: The log of each point's kernel sum over the others.
        bandwidth: One number, or one for each column.
        kernel: The kernel's name.
    """

    points: jax.Array
    scores: jax.Array
    bandwidth: jax.Array
    kernel: KernelName = results.static_field()

    @programs.keeps_sharding()
    def log_density(self, queries: ArrayLike) -> jax.Array:
        """The log of the plain density estimate.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.

        Returns:
            A value for each query.
        """
        return _log_density(self, as_queries(queries, self))

    @programs.keeps_sharding()
    def p_value(self, queries: ArrayLike) -> jax.Array:
        """How ordinary each query is. For an ordinary one, P(p <= alpha) <= alpha.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.

        Returns:
            For each query, the share of the points and the query whose density is no higher than the query's,
            with the query added to the estimate.
        """
        return _p_value(self, as_new_queries(queries, self))

    @programs.keeps_sharding()
    def contains(self, queries: ArrayLike, alpha: ArrayLike, which: Set = "conformal") -> jax.Array:
        """Whether each query lies in the set. For the conformal set, that is `p_value > alpha`.

        Args:
            queries: New points, `(..., d)`; any shape for d = 1.
            alpha: The chance that the next point falls outside the set.
            which: "conformal"; "outer", a level set that contains it; or "inner", one inside it, with **no
                guarantee**.

        Returns:
            A boolean for each query, with one more axis for each of alpha's. Under `jit`, invalid input gives
            False.
        """
        needed = self._needed(alpha, which)
        return _contains(self, as_new_queries(queries, self), needed, which)

    def volume(
        self, alpha: ArrayLike, which: Set = "conformal", *, resolution: int | None = None
    ) -> jax.Array:
        """The set's volume, counted on a grid, for up to three dimensions.

        Heavy tails can stretch the grid. It warns if along some axis the cells are wider than the bandwidth
        and one layer of them holds over a sixth of the set. It does not if `resolution` is below the default,
        or if a sound grid twice as fine confirms the default's volume to 5%.

        Args:
            alpha: The chance that the next point falls outside the set.
            which: "conformal"; "outer", a level set that contains it; or "inner", one inside it, with **no
                guarantee**.
            resolution: The number of cells along each axis. By default 4,096, 160 or 48 for d = 1, 2 or 3.

        Returns:
            A volume for each alpha; `inf` for the whole space. It has no gradient.
        """
        needed = self._needed(alpha, which)
        resolution = _volume.as_resolution(resolution, self.points.shape[1])
        count = functools.partial(_grid_volume, self, needed, which)
        volumes, logs, is_coarse = count(resolution)
        _volume.warn_if_coarse(logs, is_coarse, resolution, self.points.shape[1], count)
        _volume.warn_if_out_of_range(logs, "The volume", _USE_LOGS)
        return volumes

    def estimate_volume(
        self, key: Key, alpha: ArrayLike, which: Set = "conformal", *, n_samples: int = 20_000
    ) -> Volume:
        """The set's volume by Monte Carlo, in any dimension.

        Args:
            key: Draws the samples.
            alpha: The chance that the next point falls outside the set.
            which: "conformal"; "outer", a level set that contains it; or "inner", one inside it, with **no
                guarantee**.
            n_samples: How many to draw.

        Returns:
            A `Volume` for each alpha. It has no gradient.
        """
        volumes, logs = self._sampled(key, alpha, which, n_samples)
        _volume.warn_if_out_of_range(logs.value, "The volume", _USE_LOGS)
        return volumes

    def log_volume(
        self, key: Key, alpha: ArrayLike, which: Set = "conformal", *, n_samples: int = 20_000
    ) -> Volume:
        """The natural logarithm of `estimate_volume`, which is finite where that overflows or underflows.

        Args:
            key: Draws the samples.
            alpha: The chance that the next point falls outside the set.
            which: "conformal"; "outer", a level set that contains it; or "inner", one inside it, with **no
                guarantee**.
            n_samples: How many to draw.

        Returns:
            A `Volume` for each alpha: the logarithm and its standard error, which is the volume's relative
            error. The whole space gives `inf`, and a set that no sample hits gives `-inf`. It has no
            gradient.

        Examples:
            >>> model = lal.density.fit(jnp.zeros((9, 30)), 1000.0)
            >>> round(float(model.log_volume(jax.random.key(0), 0.2, "outer").value))
            175
        """
        return self._sampled(key, alpha, which, n_samples)[1]

    def _sampled(self, key: Key, alpha: ArrayLike, which: Set, n_samples: int) -> tuple[Volume, Volume]:
        key, n_samples = inputs.as_key(key), inputs.as_size(n_samples, "n_samples", minimum=2)
        return _sampled_volume(self, key, self._needed(alpha, which), which, n_samples)

    def _needed(self, alpha: ArrayLike, which: Set) -> AnyArray:
        inputs.check_option(which, Set, "which")
        inputs.check_unbatched(self.points.ndim == 2, "models")
        return needed_count(self.points, len(self.points), alpha)

    def _sums(self) -> Sums:
        return Sums(KERNELS[self.kernel], self.points.T, _inverse(self.bandwidth, self.points))

    def _valid(self, queries: jax.Array) -> jax.Array:
        return jnp.isfinite(queries).all(axis=-1) & ~jnp.isnan(self.scores[0])

    def _region(self, needed: jax.Array, which: Set) -> Region:
        """The outer set has s(y) >= S_needed, so each of its members has a point with K >= S_needed / n."""
        n, sums = len(self.points), self._sums()
        least = self.scores[jnp.clip(needed, 1, n) - 1]
        least = jnp.logaddexp(least, 0) if which == "inner" else least
        nothing = sums.raised(jnp.full_like(least, -jnp.inf))
        reach = sums.kernel.reach(jnp.minimum(least - math.log(n + 1), 0))
        reach = jnp.where((needed < 1) | (least <= nothing), jnp.inf, reach)
        reach = jnp.where((needed > n) | jnp.isnan(least), jnp.nan, reach)
        return Region(lambda y: _contains(self, y, needed, which), self.points, 1 / sums.scale, reach)


def fit(points: ArrayLike, bandwidth: ArrayLike, *, kernel: KernelName = "gaussian") -> KernelModel:
    """A model whose conformal set holds the next point with probability at least 1 - alpha.

    The points and the next one must be exchangeable.

    For a query $x_{n+1}$, each of the n + 1 points is scored by a kernel $K$ with bandwidth h. The set is
    where $p > alpha$:

        s_i = sum_{j=1}^{n+1} K((x_i - x_j) / h),   p = sum_{i=1}^{n+1} [s_i <= s_{n+1}] / (n + 1)

    Sums that differ only by rounding count as tied, which can only raise p.

    Args:
        points: `(n, d)`, or `(n,)` for d = 1.
        bandwidth: One number or `(d,)`. It must not depend on these points: `tune` chooses one on a separate
            half.
        kernel: "gaussian" or "epanechnikov".

    Returns:
        A `KernelModel`.

    Examples:
        >>> model = lal.density.fit(jnp.linspace(-1, 1, 19), 0.3)
        >>> model.contains([0.0, 5.0], 0.1).tolist(), round(float(model.p_value(5.0)), 3)
        ([True, False], 0.05)

    References:
        Lei, Robins and Wasserman (2013), Distribution-Free Prediction Sets, sections 2 and 3.
        doi:10.1080/01621459.2012.751873
    """
    inputs.check_aligned({"points": points, "bandwidth": bandwidth}, {})
    given, points = points, as_points(points)
    inputs.check_option(kernel, KernelName, "kernel")
    bandwidth = as_bandwidths(bandwidth, "bandwidth", points)
    if bandwidth.shape not in ((), points.shape[1:]):
        raise ValueError(
            f"bandwidth must be one number or {points.shape[1:]}, one for each column of points "
            f"{points.shape}; got {bandwidth.shape}. Use jax.vmap for several."
        )
    warn_if_tiny(bandwidth, "bandwidth")
    return remember_names(fit_checked(points, bandwidth, kernel), given)


def as_bandwidths(value: ArrayLike, name: str, points: AnyArray) -> AnyArray:
    """Bandwidths in the points' precision, which must hold their reciprocals too."""
    bandwidths, tiny = inputs.as_floats(value, name), float(jnp.finfo(points.dtype).tiny)
    inputs.require(lambda h: (h > 0) & (h < math.inf), f"{name} must be finite and above 0.", bandwidths)
    inputs.require(
        lambda h: (h.astype(float) >= tiny) & (h.astype(float) <= 1 / tiny),
        f"{name} must lie between {tiny:.2g} and {1 / tiny:.2g} for {points.dtype} points. Rescale both.",
        bandwidths,
    )
    return bandwidths.astype(points.dtype)


@inputs.when_concrete
def warn_if_tiny(bandwidth: AnyArray, name: str) -> None:
    """Differences below `tiny` become 0. The kernel squares them, so it shows below `tiny / sqrt(eps)`."""
    info = jnp.finfo(bandwidth.dtype)
    least = float(info.tiny) / math.sqrt(info.eps)
    if (np.asarray(bandwidth) < least).any():
        inputs.warn(
            f"{name} is below {least:.2g}, where differences between {info.dtype} points can underflow and "
            "p-values come out too low. Rescale the points, the queries and any bandwidth that you give."
        )


def _is_usable(bandwidth: AnyArray) -> AnyArray:
    tiny = jnp.finfo(bandwidth.dtype).tiny
    return (bandwidth >= tiny) & (bandwidth <= 1 / tiny)


def _inverse(bandwidth: jax.Array, points: jax.Array) -> jax.Array:
    return jnp.broadcast_to(1 / bandwidth, points.shape[1:])


@jax.jit(static_argnames="kernel")
def fit_checked(points: jax.Array, bandwidth: jax.Array, kernel: KernelName) -> KernelModel:
    """`fit`, for arguments that have been through its checks."""
    sums = Sums(KERNELS[kernel], points.T, _inverse(bandwidth, points))
    scores = sums.log_sums(points, jnp.arange(len(points)))
    scores = jnp.where(jnp.isfinite(points).all() & _is_usable(bandwidth).all(), scores, jnp.nan)
    by_score = order.argsort(scores)
    return KernelModel(points[by_score], scores[by_score], bandwidth, kernel)


@jax.jit
def _log_density(model: KernelModel, queries: jax.Array) -> jax.Array:
    (n, d), sums = model.points.shape, model._sums()
    constant = jnp.log(sums.scale).sum() - math.log(n) - sums.kernel.log_integral(d)
    log_sums = by_rows(lambda rows, model: model._sums().log_sums(rows), queries, model)
    return jnp.where(model._valid(queries), log_sums + constant, jnp.nan)


def _counts(model: KernelModel, queries: jax.Array, which: Set, needed: jax.Array | None) -> jax.Array:
    model, queries = lax.stop_gradient((model, queries))
    return by_rows(
        lambda rows, model, needed: model._sums().counts(model.scores, rows, which, needed),
        queries,
        model,
        needed,
    )


@jax.jit
def _p_value(model: KernelModel, queries: jax.Array) -> jax.Array:
    counts = _counts(model, queries, "conformal", None)
    return p_values(counts, len(model.points), model._valid(queries), queries.dtype)


@jax.jit(static_argnames="which")
def _contains(model: KernelModel, queries: jax.Array, needed: jax.Array, which: Set) -> jax.Array:
    needed = needed.astype(jnp.int32)
    counts = jnp.where(model._valid(queries), _counts(model, queries, which, needed.ravel()), -1)
    return reaches(counts, needed)


@jax.jit(static_argnames=("which", "resolution"))
def _grid_volume(model: KernelModel, needed: jax.Array, which: Set, resolution: int) -> Counted:
    fixed = lax.stop_gradient(model)
    logs, is_coarse = lax.map(lambda k: _volume.on_grid(fixed._region(k, which), resolution), needed.ravel())
    if which == "inner":  # it alone can be truly empty
        is_coarse &= logs > -jnp.inf
    logs = logs.reshape(needed.shape)
    volumes, logs = _volume.without_derivative((jnp.exp(logs), logs), model)
    return Counted(volumes, logs, is_coarse.any())


@jax.jit(static_argnames=("which", "n_samples"))
def _sampled_volume(
    model: KernelModel, key: Key, needed: jax.Array, which: Set, n_samples: int
) -> tuple[Volume, Volume]:
    """The volumes, and their logarithms."""
    fixed = lax.stop_gradient(model)
    logs = lax.map(lambda one: _volume.by_sampling(fixed._region(one, which), key, n_samples), needed.ravel())
    logs = Volume(*(x.reshape(needed.shape) for x in logs))
    volumes = Volume(*map(jnp.exp, logs))
    return _volume.without_derivative((volumes, _volume.with_relative_error(logs)), model)
