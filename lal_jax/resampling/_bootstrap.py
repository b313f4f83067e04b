"""The bootstrap: the errors of resampled estimates stand in for the error of the estimate."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs, native, programs
from lal_jax._core.guarantees import Interval
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling import _draws, _intervals, _stored
from lal_jax.resampling._blocks import Blocks, as_blocks
from lal_jax.resampling._clusters import by_cluster
from lal_jax.resampling._data import (
    ALTERNATIVES,
    as_data,
    as_resample_count,
    map_resamples,
    spoilt_by_nan,
    trace_statistic,
)
from lal_jax.resampling._scheme import (
    MeanScheme,
    Statistic,
    StatisticScheme,
    centred_copy,
    replicates_of,
    spread,
    trace_jackknives,
)

METHODS = ("basic", "percentile", "bca", "studentized")
AnyScheme = MeanScheme | StatisticScheme


@programs.public("lal_jax.resampling")
@programs.pytree
class Bootstrap:
    """An estimate, and how it varies among resamples.

    Attributes:
        estimate: The statistic of the data.
        replicates: The statistic of each resample, in rows.
        bias: Their mean, less the estimate.
        standard_error: Their standard deviation.
    """

    estimate: jax.Array
    replicates: jax.Array
    bias: jax.Array
    standard_error: jax.Array
    _errors: jax.Array  # replicates - estimate, with digits that the replicates may lack
    _scheme: AnyScheme | None  # lets BCa and studentized intervals resample again, only when asked for

    @property
    def bias_adjusted(self) -> jax.Array:
        """The estimate less its bias."""
        return self.estimate - self.bias

    def interval(
        self, alpha: ArrayLike, method: str = "basic", *, alternative: str = "two-sided", n_inner: int = 100
    ) -> Interval:
        """An approximate confidence interval. Its coverage is often too low for small or skewed samples.

        Args:
            alpha: The chance that it misses the true value.
            method: "basic", "percentile", "bca" or "studentized". The last two need resampled iid rows.
            alternative: "two-sided"; "less" for only an upper end; or "greater" for only a lower one.
            n_inner: For "studentized", the resamples of each resample.

        Returns:
            An `Interval`, with one more axis for each of alpha's. An end that lies beyond what the resamples
            can show is infinite.
        """
        inputs.check_option(method, METHODS, "method")
        inputs.check_option(alternative, ALTERNATIVES, "alternative")
        if n_inner != 100 and method != "studentized":
            inputs.warn(f'n_inner has no effect with method="{method}". Only "studentized" resamples again.')
        alpha = guarantees.as_alpha(alpha)
        alpha = inputs.as_floats(alpha.astype(float) if inputs.is_concrete(alpha) else alpha, "alpha")
        if method == "bca":
            extra = self._resampler("A BCa interval").acceleration()
        elif method == "studentized":
            extra = self.studentized(n_inner)
        else:
            self._check_single()
            extra = None
        parts = self.estimate, self._errors, self.standard_error
        ends = _intervals.interval(*parts, extra, alpha, method=method, alternative=alternative)
        if inputs.is_concrete(*ends) and ends.low.size and np.isinf(ends).all():
            needed = math.ceil((2 if alternative == "two-sided" else 1) / float(np.max(alpha)) - 1 - 1e-4)
            cause = (
                f"needs n_resamples >= {needed:,}"
                if len(self._errors) < needed
                else "lies beyond the resamples"
            )
            inputs.warn(f"Every end is infinite: this alpha {cause}.")
        return ends

    def studentized(self, n_inner: int = 100) -> jax.Array:
        """Each replicate's error over its own standard error.

        Args:
            n_inner: The resamples of each resample that give that standard error.

        Returns:
            An array shaped like `replicates`.
        """
        scheme = self._resampler("Studentizing")
        errors = scheme.inner_errors(inputs.as_size(n_inner, "n_inner", minimum=2))
        return jnp.where(self._errors == 0, 0, self._errors / errors)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scheme": self._scheme and _stored.to_plain(self._scheme)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = getattr(state["_scheme"], "__dict__", state["_scheme"])  # an object in format 1
        vars(self).update(state, _scheme=fields and _stored.from_plain(fields))

    def __copy__(self) -> Bootstrap:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Bootstrap:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def _check_single(self) -> None:
        one_scheme = self._scheme is None or self._scheme.seeds.ndim == 2
        inputs.check_unbatched(one_scheme and self._errors.shape[1:] == self.estimate.shape, "bootstraps")

    def _resampler(self, purpose: str) -> AnyScheme:
        if self._scheme is None:
            raise ValueError(
                f"{purpose} needs resampled rows that are iid, which blocks and a model's draws are not. "
                'Use the method "basic" or "percentile" here.'
            )
        self._check_single()
        return self._scheme


def bootstrap(
    key: jax.Array,
    statistic: Callable[..., Any],
    *data: ArrayLike,
    n_resamples: int = 9999,
    paired: bool = True,
    clusters: ArrayLike | None = None,
    where: ArrayLike | None = None,
    block_length: float | str | None = None,
    blocks: str = "stationary",
) -> Bootstrap:
    """Recompute `statistic(*data)` on rows drawn with replacement.

    The rows must be iid, unless they come in clusters or are drawn in blocks.

    Args:
        key: Draws the resamples.
        statistic: Any JAX function that returns an array. `jnp.mean` itself takes a fast path.
        *data: Arrays with one example in each row.
        n_resamples: The number of resamples.
        paired: Whether the arrays' rows belong together. If not, they are independent samples, of any
            lengths.
        clusters: A label for each row, or "rows" for padded data. Whole clusters are then drawn. If their
            sizes differ, the statistic must take `where=`, as `jnp.mean` and `jnp.std` do.
        where: Marks the real entries of padded clusters.
        block_length: For a stationary time series, the length of the blocks to draw. "auto" takes the longest
            `optimal_block_length` of the data's columns.
        blocks: "stationary", whose lengths are random with that mean, or "circular", whose lengths are fixed.

    Returns:
        A `Bootstrap`.

    Examples:
        >>> result = lal.resampling.bootstrap(jax.random.key(0), jnp.mean, jnp.arange(100))
        >>> f"{result.estimate} +- {result.standard_error:.1f}"
        '49.5 +- 2.9'
    """
    programs.check_function(statistic, "statistic")
    if block_length is not None:
        if clusters is not None or where is not None:
            raise TypeError(
                "block_length is for one unbroken series, so it takes neither clusters nor where."
            )
        arrays = as_data(data, paired=paired)
        return warn_of_no_spread(
            _resample_blocks(key, statistic, arrays, n_resamples, paired, block_length, blocks)
        )
    if blocks != "stationary":
        raise TypeError('blocks has no use without block_length. Pass a number, or "auto".')
    if clusters is None and where is None:
        arrays = as_data(data, paired=paired)
    elif clusters is None or not paired:
        raise TypeError("where needs clusters, and clusters needs paired=True.")
    else:
        statistic, arrays = by_cluster(statistic, data, clusters, where)
    return warn_of_no_spread(resample_rows(key, statistic, arrays, n_resamples, bool(paired), jackknife=True))


def resample_rows(
    key: jax.Array,
    statistic: Callable[..., Any],
    data: tuple[jax.Array, ...],
    n_resamples: int,
    paired: bool,
    *,
    jackknife: bool,
) -> Bootstrap:
    """The bootstrap of checked data. Without `jackknife` it spares a trace, and has no BCa interval."""
    key, count = inputs.as_key(key), as_resample_count(n_resamples)
    if _is_mean(statistic, data):
        return warn_of_nan(_of_mean(key, data, count))
    data = programs.varying_together(data, key)
    traced = trace_statistic(statistic, *data)
    inputs.warn_if_integers_wrap(traced, *data)
    jackknives, failure = (
        trace_jackknives(statistic, data, paired) if jackknife else ((), "It was not traced.")
    )
    result, parts = _of_statistic(key, data, Statistic(traced, jackknives), count, paired)
    return warn_of_nan(dataclasses.replace(result, _scheme=StatisticScheme(*parts, paired, failure)))


def _resample_blocks(
    key: Any,
    statistic: Any,
    data: tuple[jax.Array, ...],
    n_resamples: int,
    paired: bool,
    length: Any,
    kind: str,
) -> Bootstrap:
    key, count = inputs.as_key(key), as_resample_count(n_resamples)
    blocks = [as_blocks(length, kind, series) for series in ([data] if paired else [(x,) for x in data])]
    if _is_mean(statistic, data):
        return warn_of_nan(_of_mean_in_blocks(key, data[0], blocks[0], count))
    data = programs.varying_together(data, key)
    traced = trace_statistic(statistic, *data)
    inputs.warn_if_integers_wrap(traced, *data)
    return warn_of_nan(_of_statistic_in_blocks(key, data, traced, blocks, count))


@jax.jit(static_argnames="count")
def _of_mean_in_blocks(key: jax.Array, data: jax.Array, blocks: Blocks, count: int) -> Bootstrap:
    _, mean, deviations = centred_copy(data)
    errors = blocks.mean_errors(_draws.seeds(key, count), deviations)
    return Bootstrap(mean, mean + errors, errors.mean(), spread(errors), errors, None)


@programs.jit_traced("count")
def _of_statistic_in_blocks(
    key: jax.Array, data: tuple[jax.Array, ...], statistic: programs.Traced, blocks: list[Blocks], count: int
) -> Bootstrap:
    def replicate(seed: jax.Array) -> jax.Array:
        rows = [own.indices(seed, stream) for stream, own in enumerate(blocks)]
        return statistic(*(_draws.take(x, rows[i % len(rows)]) for i, x in enumerate(data)))

    return summarized(
        spoilt_by_nan(statistic(*data), data), map_resamples(replicate, _draws.seeds(key, count))
    )


def _is_mean(statistic: Any, data: tuple[jax.Array, ...]) -> bool:
    is_mean = statistic is jnp.mean or statistic is np.mean
    if is_mean and len(data) > 1:
        raise ValueError(
            "jnp.mean takes one array. Pass the per-example losses, or your own function of all."
        )
    return is_mean


def _of_mean(key: jax.Array, data: tuple[jax.Array, ...], count: int) -> Bootstrap:
    copy, mean, deviations = centred_copy(data[0])
    seeds, sums = _draw_sums(key, deviations, count)
    replicates, bias, error, errors = _summarize_sums(mean, sums, n=len(copy))
    return Bootstrap(mean, replicates, bias, error, errors, MeanScheme(seeds, (copy,)))


@functools.partial(jax.jit, static_argnames="count")
def _draw_sums(key: jax.Array, values: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    seeds = _draws.seeds(key, count)
    return seeds, _draws.resampled_sums(seeds, values)


@native.on_host_or_jit
def _summarize_sums(mean: jax.Array, sums: jax.Array, *, n: int) -> tuple[jax.Array, ...]:
    errors = sums / n
    return mean + errors, errors.mean(), spread(errors), errors


@programs.jit_traced("count", "paired")
def _of_statistic(
    key: jax.Array, data: tuple[jax.Array, ...], statistic: Statistic, count: int, paired: bool
) -> tuple[Bootstrap, tuple[jax.Array, tuple[jax.Array, ...], Statistic]]:
    """The result, and for its scheme the seeds and copies of the arrays, which the user may yet donate."""
    seeds, estimate = _draws.seeds(key, count), spoilt_by_nan(statistic.whole(*data), data)
    return summarized(estimate, replicates_of(statistic.whole, seeds, data, paired)), (seeds, data, statistic)


def summarized(estimate: jax.Array, replicates: jax.Array) -> Bootstrap:
    replicates = jnp.where(jnp.isnan(estimate)[None], jnp.nan, replicates.astype(estimate.dtype))
    errors = replicates - estimate[None]
    return Bootstrap(estimate, replicates, errors.mean(axis=0), spread(errors), errors, None)


def warn_of_nan(result: Bootstrap) -> Bootstrap:
    if inputs.is_concrete(result.replicates) and (count := np.isnan(result.replicates).sum(axis=0).max()):
        message = f"statistic returned NaN for {count} resamples, so the errors and intervals are NaN."
        inputs.warn(message)
    return result


def warn_of_no_spread(result: Bootstrap) -> Bootstrap:
    if inputs.is_concrete(result.standard_error) and np.all(np.asarray(result.standard_error) == 0):
        inputs.warn(
            "Every resample gave the same value, so the intervals have no width, "
            "though the truth may differ. "
            "For a rate or a mean of bounded losses, lal.mean_limit gives a valid bound even with no event "
            "seen."
        )
    return result


def exact_error(result: Bootstrap) -> jax.Array:
    """The usual standard error for a mean, and the bootstrap's for any other statistic."""
    return (
        result._scheme.standard_error() if isinstance(result._scheme, MeanScheme) else result.standard_error
    )
