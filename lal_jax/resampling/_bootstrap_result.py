"""A bootstrap's result, and the intervals that it gives."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax._core.ranks import Interval
from lal_jax.resampling import _confidence_intervals, _stored
from lal_jax.resampling._confidence_intervals import Method
from lal_jax.resampling._data import (
    Alternative,
)
from lal_jax.resampling._schemes import (
    MeanScheme,
    StatisticScheme,
    spread,
)

AnyScheme = MeanScheme | StatisticScheme


@results.pytree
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
        self,
        alpha: ArrayLike,
        method: Method = "basic",
        *,
        alternative: Alternative = "two-sided",
        n_inner: int = 100,
    ) -> Interval:
        """An approximate confidence interval. Its coverage is often too low for small or skewed samples.

        With the estimate $t$ and the replicates' quantiles $q$, the two-sided "basic" interval is

            [2 t - q(1 - alpha / 2), 2 t - q(alpha / 2)]

        Args:
            alpha: The chance that it misses the true value.
            method: "basic", "percentile", "bca" or "studentized". The last two need resampled iid rows.
            alternative: "two-sided"; "less" for only an upper end; or "greater" for only a lower one.
            n_inner: For "studentized", the resamples of each resample.

        Returns:
            An `Interval`, with one more axis for each of alpha's. An end that lies beyond what the resamples
            can show is infinite.

        References:
            For "bca": Efron (1987), Better Bootstrap Confidence Intervals. doi:10.1080/01621459.1987.10478410
        """
        inputs.check_option(method, Method, "method")
        inputs.check_option(alternative, Alternative, "alternative")
        if n_inner != 100 and method != "studentized":
            inputs.warn(f'n_inner has no effect with method="{method}". Only "studentized" resamples again.')
        alpha = ranks.as_alpha(alpha)
        alpha = inputs.as_floats(alpha, "alpha")
        if method == "bca":
            extra = self._resampler("A BCa interval").acceleration()
        elif method == "studentized":
            extra = self.studentized(n_inner)
        else:
            self._check_single()
            extra = None
        parts = self.estimate, self._errors, self.standard_error
        ends = _confidence_intervals.interval(*parts, extra, alpha, method=method, alternative=alternative)
        _warn_if_unbounded(ends, alpha, alternative, len(self._errors))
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


@inputs.when_concrete
def _warn_if_unbounded(ends: Interval, alpha: AnyArray, alternative: Alternative, count: int) -> None:
    if ends.low.size and np.isinf(ends).all():
        needed = math.ceil((2 if alternative == "two-sided" else 1) / float(np.max(alpha)) - 1 - 1e-4)
        cause = f"needs n_resamples >= {needed:,}" if count < needed else "lies beyond the resamples"
        inputs.warn(f"Every end is infinite: this alpha {cause}.")


def summarized(estimate: jax.Array, replicates: jax.Array) -> Bootstrap:
    replicates = jnp.where(jnp.isnan(estimate)[None], jnp.nan, replicates.astype(estimate.dtype))
    errors = replicates - estimate[None]
    return Bootstrap(estimate, replicates, errors.mean(axis=0), spread(errors), errors, None)


@inputs.when_concrete
def _warn_of_nan(replicates: jax.Array) -> None:
    values = inputs.fetched(replicates)
    if count := (values != values).sum(axis=0).max():
        inputs.warn(f"statistic returned NaN for {count} resamples, so the errors and intervals are NaN.")


def checked(result: Bootstrap) -> Bootstrap:
    """The result, with a warning if it is of no use."""
    _warn_of_nan(result.replicates)
    inputs.warn_of_no_spread("Every resample gave the same value", result.standard_error)
    return result


def exact_error(result: Bootstrap) -> jax.Array:
    """The usual standard error for a mean, and the bootstrap's for any other statistic."""
    return (
        result._scheme.standard_error() if isinstance(result._scheme, MeanScheme) else result.standard_error
    )


def skewness(result: Bootstrap) -> jax.Array:
    """Of one row's influence on the estimate; 0 if the statistic has no jackknife."""
    scheme = result._resampler("A skewness")
    if getattr(scheme, "no_jackknife", ""):
        return jnp.zeros_like(result.estimate)
    return 6 * math.sqrt(len(scheme.data[0])) * scheme.acceleration()
