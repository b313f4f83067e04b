"""Losses in a known range, as the shares of that range that the bounds on a mean take."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from lal_jax._core import inputs, programs
from lal_jax._core.bounds._clustered import Grouping, as_clustered, refuse_unclustered
from lal_jax._core.bounds._means import (
    MEAN_BOUNDS,
    MeanMethod,
    binomial_log_p,
    least_rejected,
    mean_log_p,
    rounded_up,
)
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, LabelsLike
from lal_jax._core.ranks import Sample, as_sample, is_probability


class Bounded(NamedTuple):
    sample: Sample
    lower: AnyArray
    grouping: Grouping | None

    def shares(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The losses in [0, 1], which of them are used, and whether each row is valid, as (..., 1)."""
        losses = self.sample.losses
        used = jnp.broadcast_to(self.sample.used(), losses.shape)
        lower = self.lower.astype(losses.dtype)
        upper = self.sample.bound()
        valid = (
            jnp.all(losses >= lower, axis=-1, keepdims=True, where=used)
            & (lower < upper)
            & jnp.isfinite(upper - lower)
        )
        return jnp.where(used & valid, jnp.clip((losses - lower) / (upper - lower), 0, 1), 0), used, valid

    def binomial_log_p(self, target: AnyArray) -> AnyArray:
        """For "a row's true mean is at least `target`", in one pass. NaN unless all its losses lie at the
        two ends of the range, as errors do."""
        xp, losses, mask = programs.array_module(self, target), self.sample.losses, self.sample.mask
        lower, upper, target = jax.tree.map(
            lambda x: x.astype(losses.dtype), (self.lower, self.sample.upper, target)
        )
        n = xp.broadcast_to(self.sample.counts(), losses.shape[:-1]).astype(losses.dtype)
        at_upper, at_lower = (
            (losses == end) if mask is None else (losses == end) & mask for end in (upper, lower)
        )
        mean = xp.broadcast_to(
            xp.where(lower < upper, (target - lower) / (upper - lower), np.nan)[..., 0], n.shape
        )
        inside = xp.where((mean > 0) & (mean < 1), mean, 0.5)
        if xp is np:  # bytes add up far faster than booleans
            ones, zeros = (
                np.add.reduce(x.view(np.uint8), axis=-1, dtype=np.uint32) for x in (at_upper, at_lower)
            )
            ones = np.where(ones + zeros == n, ones, np.nan)
            tail = special.betaincc(ones + 1, np.maximum(n - ones, 1), inside.astype(float))
            log_p = np.log(np.where(ones == n, 1, np.maximum(tail, np.finfo(float).tiny)))
        else:
            marks = xp.where(at_upper, 1, xp.where(at_lower | ~xp.asarray(self.sample.used()), 0, np.nan))
            ones = marks.astype(losses.dtype).sum(axis=-1)
            log_p = xp.vectorize(binomial_log_p)(xp.nan_to_num(ones), n, inside)
        return xp.where(xp.isnan(ones + mean), np.nan, rounded_up(log_p.astype(losses.dtype), mean))


class Units(NamedTuple):
    """One row's independent units, which are its losses or its clusters."""

    totals: jax.Array
    sizes: jax.Array
    grouping: Grouping | None

    @staticmethod
    def of(shares: jax.Array, used: jax.Array, grouping: Grouping | None, key: Key | None) -> Units:
        """A key shuffles them, since betting needs a random order."""
        totals, sizes = shares, used.astype(shares.dtype)
        if grouping is not None:
            sizes = grouping.sums(used.astype(jnp.int32)).astype(shares.dtype)
            totals = grouping.sums(shares)
            totals *= jnp.where(
                totals == jnp.round(totals), 1, 1 + jnp.finfo(shares.dtype).eps * jnp.sqrt(sizes)
            )
        if key is not None:
            shuffled = jax.random.permutation(key, len(sizes))
            totals, sizes = totals[shuffled], sizes[shuffled]
        return Units(jnp.pad(totals, (0, 1)), jnp.pad(sizes, (0, 1)), grouping)  # so that no row is empty

    def log_p(self, method: MeanMethod, mean: jax.Array, alpha: jax.Array) -> jax.Array:
        return self._checked(mean_log_p(method, self._shares(mean), self._counts(), mean, alpha))

    def bound(self, method: MeanMethod, alpha: jax.Array) -> jax.Array:
        if self.grouping is None or self.grouping.max_size is None:
            return self._checked(MEAN_BOUNDS[method](self._shares(None), self._counts(), alpha))
        means, counts = self.totals / jnp.maximum(self.sizes, 1), self._counts()
        return self._checked(
            least_rejected(lambda mean: self.log_p(method, mean, alpha), means, counts, alpha)
        )

    def _shares(self, mean: jax.Array | None) -> jax.Array:
        return self.totals if self.grouping is None else self.grouping.shares(self.totals, self.sizes, mean)

    def _counts(self) -> jax.Array:
        return jnp.minimum(self.sizes, 1)

    def _checked(self, value: jax.Array) -> jax.Array:
        return (
            value if self.grouping is None else jnp.where(self.grouping.is_valid(self.sizes), value, jnp.nan)
        )


def as_bounded(
    losses: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    clusters: LabelsLike | None,
    max_size: ArrayLike | None,
    **options: Any,
) -> Bounded:
    """The options are those of `as_sample`."""
    inputs.require_finite(inputs.as_array(upper, "upper"), "upper")
    if clusters is None:
        refuse_unclustered(max_size)
        sample, grouping = as_sample(losses, upper=upper, **options), None
    elif options.pop("axis", -1) != -1:
        raise ValueError("With clusters, their labels say which axes hold the examples. Leave out axis.")
    else:
        sample, grouping = as_clustered(losses, clusters, max_size, upper=upper, **options)
    inputs.check_aligned({options.get("name", "losses"): losses, "lower": lower, "upper": upper})
    lower = inputs.as_floats(lower, "lower", rounding="down")
    inputs.require_finite(lower, "lower")
    inputs.check_broadcasts_to(lower, sample.losses.shape[:-1], "lower")
    lower = inputs.with_ndim(lower[..., None], sample.losses.ndim)
    inputs.require(np.less, "lower must be below upper.", lower, sample.upper)
    message = f"lower must bound every loss, but {options.get('name', 'losses')} falls below it."
    inputs.require(lambda x, least: ~(x < least), message, sample.losses, lower, where=sample.mask)
    return Bounded(sample, lower, grouping)


def check_mean_method(method: MeanMethod, key: Key | None, max_size: ArrayLike | None) -> None:
    inputs.check_option(method, MeanMethod, "method")
    if method == "betting" and key is None:
        raise TypeError('method="betting" needs key=, since sorted losses would void its guarantee.')
    if max_size is not None and method != "gaffke":
        raise ValueError('max_size needs method="gaffke".')


@jax.jit(static_argnames="method")
def mean_limits(bounded: Bounded, alpha: jax.Array, key: Key | None, method: MeanMethod) -> jax.Array:
    """The bound on each row's mean, with alpha's axes after the batch's."""
    losses, dtype = bounded.sample.losses, bounded.sample.losses.dtype
    shares, used, valid = bounded.shares()
    lower = bounded.lower.astype(dtype)
    upper = bounded.sample.bound()

    def one_row(shares: jax.Array, used: jax.Array) -> jax.Array:
        return jax.lax.map(
            functools.partial(Units.of(shares, used, bounded.grouping, key).bound, method), levels
        )

    levels = alpha.astype(dtype).ravel()
    bounds = jnp.vectorize(one_row, signature="(n),(n)->(l)")(shares, used)
    room = 16 * jnp.finfo(dtype).eps
    limits = lower + (upper - lower) * bounds * (1 + room)
    limits = jnp.minimum(limits + room * jnp.abs(lower), upper)
    valid = valid & inputs.with_ndim(is_probability(levels), valid.ndim)
    return jnp.where(valid, limits, jnp.nan).reshape(losses.shape[:-1] + alpha.shape)
