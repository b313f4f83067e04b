"""Limits for losses that depend on each other within clusters. docs/methods.md has the proofs."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, order, programs, results
from lal_jax._core.bounds._means import mean_log_p
from lal_jax._core.inputs import AnyArray, ArrayLike, LabelsLike
from lal_jax._core.ranks import Levels, Sample, alpha_ratio, as_sample, is_fraction, is_probability


@results.pytree
class Grouping:
    """The clusters of a sample. With a `max_size` the losses weigh alike, and otherwise the clusters do."""

    codes: AnyArray
    max_size: AnyArray | None
    size: int = results.static_field()

    def sums(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.codes, self.size)

    def shares(self, totals: jax.Array, sizes: jax.Array, mean: Any) -> jax.Array:
        """A value in [0, 1] for each cluster, whose expectation is under `mean` just when the target is."""
        if self.max_size is None:
            return jnp.minimum(totals / jnp.maximum(sizes, 1), 1)
        return jnp.clip(mean + (totals - mean * sizes) / self.max_size.astype(totals.dtype), 0, 1)

    def is_valid(self, sizes: jax.Array) -> Any:
        fits = True if self.max_size is None else jnp.all(sizes <= self.max_size.astype(sizes.dtype))
        return jnp.all(self.codes >= 0) & fits

    def limits(self, sample: Sample, levels: Levels, candidates: int) -> jax.Array:
        return clustered_limits(sample._replace(clusters=None), self, levels, candidates)

    def warn_if_too_few(self, limits: jax.Array, levels: Levels, candidates: int = 1, parts: int = 1) -> None:
        """The clusters are divided into so many `parts`, and one of those gives the limits."""
        _warn_if_too_few(limits, self, levels, candidates, parts)


def as_clustered(
    losses: ArrayLike, clusters: LabelsLike, max_size: ArrayLike | None, **options: Any
) -> tuple[Sample, Grouping]:
    """The options are those of `as_sample`."""
    name = options.get("name", "losses")
    inputs.check_aligned({"where": options.get("where"), "clusters": clusters}, {})
    found = inputs.as_clusters(clusters, losses, inputs.as_present(losses, name)[0].shape, name)
    sample = as_sample(losses, axis=tuple(range(-found.ndim, 0)), **options)
    if max_size is not None:
        max_size = inputs.as_scalar(inputs.as_floats(max_size, "max_size", rounding="up"), "max_size")
        inputs.require(
            lambda size: (size >= 1) & (size < np.inf), "max_size must be finite and at least 1.", max_size
        )
        if inputs.is_concrete(found.codes, sample.mask) and len(found.codes):
            masks = np.broadcast_to(sample.used(), (*np.shape(sample.used())[:-1], len(found.codes)))
            largest = max(
                (np.bincount(found.codes[row]).max(initial=0) for row in masks.reshape(-1, masks.shape[-1])),
                default=0,
            )
            inputs.require(
                lambda size: size >= largest,
                f"max_size must bound every cluster, and one has {largest} losses.",
                max_size,
            )
    else:
        _warn_if_sizes_go_with_losses(sample.losses, sample.used(), found.codes, name)
    return sample, Grouping(found.codes, max_size, max(found.size, 1))


@inputs.when_concrete
def _warn_if_sizes_go_with_losses(
    losses: AnyArray, used: jax.typing.ArrayLike, codes: AnyArray, name: str
) -> None:
    """By the rank correlation between the clusters' sizes and their mean losses, over all rows."""
    losses, used = inputs.where_they_lie(losses, used)
    xp, shape = programs.array_module(losses, used), (math.prod(losses.shape[:-1]), len(codes))
    rows = losses.reshape(shape)
    counted = xp.broadcast_to(used, losses.shape).reshape(shape) & xp.isfinite(rows)
    sizes, totals = (
        np.asarray(xp.bincount(codes, x.sum(axis=0, dtype=float)))
        for x in (counted, xp.where(counted, rows, 0))
    )
    sizes, means = sizes[sizes > 0], totals[sizes > 0] / sizes[sizes > 0]
    if len(sizes) < 10 or not np.ptp(sizes) or not np.ptp(means):
        return
    size_ranks, mean_ranks = (
        np.sort(x).searchsorted(x) + np.sort(x).searchsorted(x, "right") for x in (sizes, means)
    )
    # With rare losses, small clusters mostly rank lowest whatever their risk, so the means must differ too.
    correlations = np.corrcoef([size_ranks, mean_ranks])[0, 1], np.corrcoef([sizes, means])[0, 1]
    if min(correlations) * math.sqrt(len(sizes) - 1) > 3:
        inputs.warn(
            f"Larger clusters have higher {name}. Without max_size each cluster weighs alike, so this "
            "bounds a random loss of a random cluster, and is too low for all losses pooled. For those, "
            "pass max_size."
        )


def check_clustered_correction(correction: str) -> None:
    if correction == "tail_mean":
        raise ValueError('With clusters the correction must be "bonferroni" or "split".')


def refuse_unclustered(max_size: ArrayLike | None) -> None:
    if max_size is not None:
        raise TypeError("max_size has no use without clusters. Pass each loss's cluster too.")


def clustered_limits(sample: Sample, grouping: Grouping, levels: Levels, candidates: int = 1) -> jax.Array:
    """The limits at alpha / candidates, with the levels' axes after the batch's."""
    alpha, beta, m, shape = levels
    if not inputs.is_concrete(m) or not (np.all(m == 1) or np.all(m == np.inf)):
        raise ValueError("With clusters, m must be 1 or math.inf, and cannot be traced.")
    beta = inputs.as_floats(beta, "beta", rounding="up")
    pair = (jnp.broadcast_to(x, shape).ravel() for x in (alpha_ratio(alpha).value, beta))
    limits = _limits(sample, grouping, *pair, candidates=candidates, next_loss=bool(np.all(m == 1)))
    return limits.reshape(sample.losses.shape[:-1] + shape)


@jax.jit(static_argnames=("candidates", "next_loss"))
def _limits(
    sample: Sample,
    grouping: Grouping,
    alphas: jax.Array,
    betas: jax.Array,
    *,
    candidates: int,
    next_loss: bool,
) -> jax.Array:
    dtype, n = sample.losses.dtype, sample.losses.shape[-1]

    def one_row(losses: jax.Array, used: jax.Array, bound: jax.Array) -> jax.Array:
        ordered = jnp.append(order.sort(jnp.where(used, losses, jnp.inf)), bound)
        losses, sizes = lax.stop_gradient(losses), grouping.sums(used.astype(jnp.int32)).astype(dtype)

        def is_limit(value: jax.Array, alpha: jax.Array, beta: jax.Array) -> jax.Array:
            above = grouping.sums((used & (losses > value)).astype(jnp.int32)).astype(dtype)
            present = (sizes > 0).astype(dtype)
            if not next_loss:
                return mean_log_p(
                    "gaffke", grouping.shares(above, sizes, 1 - beta), present, 1 - beta, alpha
                ) <= jnp.log(alpha)
            if grouping.max_size is None:
                missed, total, new = (
                    grouping.shares(above, sizes, None).sum(),
                    present.sum(),
                    jnp.ones((), dtype),
                )
            else:
                missed, total, new = above.sum(), sizes.sum(), jnp.asarray(grouping.max_size, dtype)
            return missed + new <= alpha * (total + new) * (1 + 4 * jnp.finfo(dtype).eps)  # a tie is met

        def search(alpha: jax.Array, beta: jax.Array) -> jax.Array:
            def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                middle = ends[0] + (ends[1] - ends[0]) // 2
                holds = (middle == ends[1]) | is_limit(
                    lax.stop_gradient(ordered)[middle], alpha / candidates, beta
                )
                return jnp.where(holds, ends[0], middle + 1), jnp.where(holds, middle, ends[1])

            count = used.sum(dtype=jnp.int32)
            place = lax.fori_loop(0, (n + 1).bit_length(), halve, (jnp.zeros_like(count), count))[1]
            valid = (
                is_probability(alpha)
                & is_fraction(beta)
                & grouping.is_valid(sizes)
                & ~jnp.isnan(ordered).any()
            )
            return jnp.where(valid, ordered[jnp.where(place == count, n, place)], jnp.nan)

        return lax.map(
            lambda pair: search(*pair), lax.stop_gradient((alphas.astype(dtype), betas.astype(dtype)))
        )

    used = jnp.broadcast_to(sample.used(), sample.losses.shape)
    return jnp.vectorize(one_row, signature="(n),(n),()->(l)")(sample.losses, used, sample.bound()[..., 0])


@inputs.when_concrete
def _warn_if_too_few(
    limits: jax.Array, grouping: Grouping, levels: Levels, candidates: int, parts: int
) -> None:
    if not limits.size or (np.asarray(limits) < np.inf).any():
        return
    alpha, beta = float(np.max(levels.alpha)) / candidates, float(np.min(levels.beta))
    if np.all(levels.m == 1):
        needed = parts * math.ceil(1 / alpha - 1 - 1e-9)
    elif beta < 1:
        needed = parts * math.ceil(math.log(alpha) / math.log(beta))
    else:
        inputs.warn(
            "Every limit is infinite: no number of clusters bounds all future losses. Pass a beta below 1."
        )
        return
    if grouping.max_size is not None:
        cause = f"for want of clusters: these levels need at least {needed:,} clusters, and more if they are "
        cause += "smaller than max_size"
    elif len(np.unique(grouping.codes)) < needed:
        cause = f"for want of clusters: these levels need at least {needed:,} clusters"
    else:
        cause = "as too many losses are infinite or masked"
    inputs.warn(f"Every limit is infinite, {cause}.")
