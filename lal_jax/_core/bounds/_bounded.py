"""Losses in a known range, as the shares of that range that the bounds on a mean take."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.bounds._clustered import Grouping, as_clustered, refuse_unclustered
from lal_jax._core.bounds._means import MEAN_BOUNDS, MeanMethod, least_rejected, mean_log_p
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
        return self._checked(least_rejected(lambda mean: self.log_p(method, mean, alpha), alpha))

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
