"""Permutation tests for two samples, and sign flips for paired scores."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, native, numerics, order, programs, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, LabelsLike
from lal_jax.resampling import _draws
from lal_jax.resampling._cluster_rows import cluster_table
from lal_jax.resampling._data import (
    Alternative,
    as_data,
    map_resamples,
    nan_if_data_hold_nan,
    trace_statistic,
)

_MOST_ARRANGEMENTS = 10**7

PermutationType: TypeAlias = Literal["independent", "pairings"]


@results.printable
class Significance(NamedTuple):
    """A test by resampling. The standard error is the p-value's own.

    Attributes:
        statistic: The statistic of the data.
        p_value: The share of arrangements that are at least as extreme.
        standard_error: The p-value's Monte Carlo error: 0 when every arrangement was tried.
        replicates: The statistic of each arrangement.
    """

    statistic: jax.Array
    p_value: jax.Array
    standard_error: jax.Array
    replicates: jax.Array


def permutation_test(
    key: Key,
    statistic: Callable[..., ArrayLike],
    a: ArrayLike,
    b: ArrayLike,
    *,
    n_resamples: int = 9999,
    alternative: Alternative = "greater",
    permutation_type: PermutationType = "independent",
) -> Significance:
    """Test that the rows of a and b are exchangeable, by how `statistic(a, b)` ranks among regroupings.

    Of J random regroupings, let $c$ give a result at least as extreme as the data's. Then
    $p = (c + 1) / (J + 1)$.

    Args:
        key: Draws the resamples.
        statistic: A JAX function of two arrays of floats. It must not depend on the order of a sample's rows.
        a: The first sample, with one example in each row.
        b: The second.
        n_resamples: If all arrangements fit in so many, all are tried; `math.inf` asks for that. Otherwise p
            = (hits + 1) / (n_resamples + 1), which is valid too.
        alternative: "greater", "less" or "two-sided", which doubles the smaller one-sided p-value, up to 1.
        permutation_type: "independent"; or "pairings", which takes the rows of a and b for pairs and tests
            their independence, by reordering b against a.

    Returns:
        A `Significance`.

    Examples:
        >>> gap = lambda a, b: a.mean() - b.mean()
        >>> f"{lal.resampling.permutation_test(jax.random.key(0), gap, [4, 5, 6], [1, 2, 3]).p_value:.2f}"
        '0.05'

    References:
        - Lindgren (2020), Notes on prediction assessment.
        - Phipson and Smyth (2010), Permutation P-values Should Never Be Zero. doi:10.2202/1544-6115.1585
    """
    key = inputs.as_key(key)
    programs.check_function(statistic, "statistic")
    inputs.check_option(alternative, Alternative, "alternative")
    inputs.check_option(permutation_type, PermutationType, "permutation_type")
    pairings = permutation_type == "pairings"
    arrays = inputs.as_floats(a, "a"), inputs.as_floats(b, "b")
    if pairings:
        inputs.check_aligned({"a": a, "b": b})
    else:
        inputs.check_columns("a", a, "b", b)
    a, b = inputs.common_dtype(*as_data(arrays, paired=pairings, least=1))
    if not pairings and a.shape[1:] != b.shape[1:]:
        raise ValueError(f"a and b must have rows of one shape, got {a.shape} and {b.shape}.")
    n, fewer = len(a) + len(b), min(len(a), len(b))
    count, exact = _plan(
        n_resamples, math.factorial(min(fewer, 50)) if pairings else math.comb(n, min(fewer, 200))
    )
    listed = None
    if exact:
        every = itertools.permutations(range(fewer)) if pairings else itertools.combinations(range(n), fewer)
        listed = np.array(list(every), np.int32)
    a, b = programs.varying_together((a, b), key)
    traced = trace_statistic(statistic, a, b)
    return _checked(
        _permutation_test(key, a, b, listed, traced, count=count, alternative=alternative, pairings=pairings)
    )


def paired_test(
    key: Key,
    scores_a: ArrayLike,
    scores_b: ArrayLike,
    *,
    n_resamples: int = 9999,
    alternative: Alternative = "greater",
    clusters: LabelsLike | None = None,
    where: ArrayLike | None = None,
) -> Significance:
    """Test that two models' scores, both (n,), are exchangeable within each pair, by flipping signs.

    That means that a - b is symmetric about 0, which is more than equal means: with equal means and a skewed
    difference it can reject too often.

    A gap that the data's own rounding could explain counts as a tie, which can only raise p.

    Of J random flips, let $c$ give a result at least as extreme as the data's. Then $p = (c + 1) / (J + 1)$.

    Args:
        key: Draws the resamples.
        scores_a: The first model's scores.
        scores_b: The second's, for the same examples.
        n_resamples: If all arrangements fit in so many, all are tried; `math.inf` asks for that. Otherwise p
            = (hits + 1) / (n_resamples + 1), which is valid too.
        alternative: The statistic is the mean of a - b, so "greater" asks whether b is the better model. Or
            "less", or "two-sided".
        clusters: As in `bootstrap`. Whole clusters flip together.
        where: Marks the pairs to use.

    Returns:
        A `Significance`.

    Examples:
        >>> float(lal.resampling.paired_test(jax.random.key(0), [2, 3, 5], [1, 1, 1]).p_value)
        0.125

    References:
        - Lindgren (2020), Notes on prediction assessment.
        - Phipson and Smyth (2010), Permutation P-values Should Never Be Zero. doi:10.2202/1544-6115.1585
    """
    key = inputs.as_key(key)
    inputs.check_option(alternative, Alternative, "alternative")
    a, b, present = inputs.as_paired_scores(scores_a, scores_b, where)
    if clusters is not None:
        inputs.check_aligned({"scores_b": scores_b, "where": where, "clusters": clusters})
        table, real, ndim = cluster_table(clusters, present, scores_a, a.shape)
        a, b = (x.reshape(-1, *x.shape[ndim:])[table[real]] for x in (a, b))
    elif present is not None and a.ndim == 1:
        inputs.require_concrete("where sets a shape here, so it cannot be traced. Close over it.", present)
        a, b = (x[np.broadcast_to(present, a.shape)] for x in (a, b))
    if a.ndim != 1 or a.size == 0:
        raise ValueError(f"scores_a and scores_b must be (n,), one score for each example; got {a.shape}.")
    inputs.require_finite(a, "scores_a")
    inputs.require_finite(b, "scores_b")
    xp = programs.array_module(a, b)
    gaps, rounding = a - b, jnp.finfo(a.dtype).eps * (xp.abs(a) + xp.abs(b))
    if clusters is not None:  # scaled so that the clusters' mean is the examples'
        places = np.cumsum(real).reshape(real.shape) - 1
        gaps, rounding = (
            xp.sum(x[places], axis=1, where=real) * (len(real) / len(a)) for x in (gaps, rounding)
        )
    gaps = inputs.as_floats(gaps, "scores_a - scores_b")
    count, exact = _plan(n_resamples, 2 ** min(len(gaps), 200))
    sums = _flipped_sums(key, gaps, count, exact)
    return _paired_test(gaps, rounding.astype(gaps.dtype), sums, exact=exact, alternative=alternative)


def _plan(n_resamples: int, arrangements: int) -> tuple[int, bool]:
    """How many arrangements to try, and whether they are all."""
    if n_resamples != math.inf and arrangements > (count := inputs.as_size(n_resamples, "n_resamples")):
        return count, False
    if arrangements > _MOST_ARRANGEMENTS:
        raise ValueError(
            f"An exact test would try over 10^{len(str(arrangements)) - 1} arrangements, "
            f"and at most {_MOST_ARRANGEMENTS:,} fit. Pass a smaller n_resamples."
        )
    return arrangements, True


def _checked(result: Significance) -> Significance:
    inputs.require(lambda p: p == p, "statistic must not return NaN for any regrouping.", result.p_value)
    return result


@programs.Kernel
def _permutation_test(
    key: Key,
    a: jax.Array,
    b: jax.Array,
    listed: AnyArray | None,
    statistic: programs.Traced,
    *,
    count: int,
    alternative: Alternative,
    pairings: bool,
) -> Significance:
    def paired_anew(row: jax.Array) -> jax.Array:
        return statistic(a, _draws.take(b, _draws.permutation(row, len(b)) if listed is None else row))

    def regrouped(row: jax.Array) -> jax.Array:
        pooled = jnp.concatenate([a, b])
        if listed is None:
            shuffled = _draws.permutation(row, len(pooled))
        else:
            chosen = jnp.zeros(len(pooled), jnp.int32).at[row].set(-1 if len(a) <= len(b) else 1)
            shuffled = order.argsort(chosen)
        return statistic(_draws.take(pooled, shuffled[: len(a)]), _draws.take(pooled, shuffled[len(a) :]))

    observed = nan_if_data_hold_nan(statistic(a, b), (a, b))
    replicates = map_resamples(
        paired_anew if pairings else regrouped, _draws.seeds(key, count) if listed is None else listed
    )
    own_rounding = (
        16 * jnp.finfo(a.dtype).eps * (_finite_size(observed) + _finite_size(replicates).mean(axis=0))
    )
    room = own_rounding + _data_rounding(statistic, a, b, observed)
    above, below = replicates >= (observed - room)[None], replicates <= (observed + room)[None]
    return _significance(observed, replicates, above, below, listed is not None, alternative)


def _data_rounding(statistic: programs.Traced, a: jax.Array, b: jax.Array, observed: jax.Array) -> jax.Array:
    """What rounding the data does to the statistic, in its own units, found by nudging the data."""
    eps = float(jnp.finfo(a.dtype).eps)

    def change(a: jax.Array, b: jax.Array) -> jax.Array:
        return _finite_size(statistic(a, b) - observed)

    def jittered(x: jax.Array, pattern: jax.Array) -> jax.Array:
        # The direction follows from the value's bits, so that equal values stay equal.
        bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
        mixed = (bits ^ pattern) * np.uint32(0x9E3779B1)
        return x * jnp.where(
            ((mixed ^ (mixed >> 15)) * pattern) >> 31 == 0, 1 + 16 * eps, 1 - 16 * eps
        ).astype(x.dtype)

    stretch = 1 + 4096 * eps
    patterns = np.arange(1, 32, 2, dtype=np.uint32) * np.uint32(0x85EBCA6B)
    one_by_one = lax.map(lambda pattern: change(jittered(a, pattern), jittered(b, pattern)), patterns)
    return (change(a * stretch, b) + change(a, b * stretch)) / 2048 + one_by_one.max(axis=0) / 8


def _finite_size(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), jnp.abs(x), 0)


@jax.jit(static_argnames=("count", "exact"))
def _flipped_sums(key: Key, gaps: jax.Array, count: int, exact: bool) -> jax.Array:
    if not exact:
        return _draws.subset_sums(_draws.seeds(key, count), gaps)
    words = jnp.arange(count, dtype=jnp.uint32)[:, None]
    return programs.map_batches(lambda some: _draws.marked_sums(some, gaps), words, 1 << 16)


@native.on_host_or_jit
def _paired_test(
    gaps: jax.Array, rounding: jax.Array, sums: jax.Array, *, exact: bool, alternative: Alternative
) -> Significance:
    xp = programs.array_module(gaps)
    room = 2 * numerics.euclidean_norm(rounding, 0) + 4 * jnp.finfo(gaps.dtype).eps * abs(gaps).sum()
    observed = xp.where(xp.isfinite(gaps).all(), gaps.mean(), np.nan)
    return _significance(
        observed, observed - 2 * sums / len(gaps), sums <= room, sums >= -room, exact, alternative
    )


def _significance(
    observed: jax.Array,
    replicates: jax.Array,
    above: jax.Array,
    below: jax.Array,
    exact: bool,
    alternative: Alternative,
) -> Significance:
    xp = programs.array_module(observed)
    tails = {"greater": [above], "less": [below], "two-sided": [above, below]}[alternative]
    own = 0 if exact else 1  # a random test counts the observed arrangement too
    hits = xp.stack([tail.sum(axis=0) for tail in tails]).min(axis=0)
    share = numerics.exact_ratio(hits + own, len(replicates) + own).astype(observed.dtype)
    share = xp.where(xp.isnan(observed) | xp.isnan(replicates).any(axis=0), np.nan, share)
    error = own * xp.sqrt(share * (1 - share) / len(replicates))
    return Significance(observed, xp.minimum(len(tails) * share, 1), len(tails) * error, replicates)
