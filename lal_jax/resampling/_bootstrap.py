"""The bootstrap: the errors of resampled estimates stand in for the error of the estimate."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs, programs
from lal_jax._core.guarantees import Interval
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling import _draws, _intervals
from lal_jax.resampling._data import ALTERNATIVES, as_data, as_resample_count
from lal_jax.resampling._scheme import Scheme, spread

METHODS = ("basic", "percentile", "bca", "studentized")


@programs.pytree
class Bootstrap:
    """An estimate and its `replicates`, one row for each resample."""

    estimate: jax.Array
    replicates: jax.Array
    bias: jax.Array
    standard_error: jax.Array
    _errors: jax.Array  # replicates - estimate, with digits that the replicates may lack
    _scheme: Scheme | None  # lets BCa and studentized intervals resample again, only when asked for

    @property
    def bias_adjusted(self) -> jax.Array:
        return self.estimate - self.bias

    def interval(
        self, alpha: ArrayLike, method: str = "basic", *, alternative: str = "two-sided", n_inner: int = 100
    ) -> Interval:
        """An approximate 1 - alpha confidence interval, with alpha's axes last.

        `method` is "basic", "percentile", "bca" or "studentized". "less" gives only an upper end and
        "greater" only a lower one. An end that lies beyond what the resamples can show is infinite.
        """
        inputs.check_option(method, METHODS, "method")
        inputs.check_option(alternative, ALTERNATIVES, "alternative")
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
        return _intervals.interval(*parts, extra, alpha, method, alternative)

    def studentized(self, n_inner: int = 100) -> jax.Array:
        """Each replicate's error over its own standard error, from `n_inner` resamples of its resample."""
        scheme = self._resampler("Studentizing")
        errors = scheme.inner_errors(inputs.as_size(n_inner, "n_inner", minimum=2))
        return jnp.where(self._errors == 0, 0, self._errors / errors)

    def _check_single(self) -> None:
        one_scheme = self._scheme is None or self._scheme.seeds.ndim == 2
        inputs.check_unbatched(one_scheme and self._errors.shape[1:] == self.estimate.shape, "bootstraps")

    def _resampler(self, purpose: str) -> Scheme:
        if self._scheme is None:
            raise ValueError(f'{purpose} needs resampled rows. Use the method "basic" or "percentile" here.')
        self._check_single()
        return self._scheme


def bootstrap(
    key: jax.Array,
    statistic: Callable[..., Any],
    *data: ArrayLike,
    n_resamples: int = 9999,
    paired: bool = True,
) -> Bootstrap:
    """Recompute `statistic(*data)` on rows drawn with replacement. The rows must be iid.

    The statistic is any JAX function that returns an array. `jnp.mean` itself takes a fast path. With
    `paired=False` the arrays are independent samples, of any lengths.

    >>> result = lal.resampling.bootstrap(jax.random.key(0), jnp.mean, jnp.arange(100))
    >>> f"{result.estimate} +- {result.standard_error:.1f}"
    '49.5 +- 2.9'
    """
    key = inputs.as_key(key)
    chosen = None if statistic in (jnp.mean, np.mean) else programs.as_function(statistic, "statistic")
    arrays = as_data(data, paired=paired)
    if chosen is None and len(arrays) > 1:
        raise ValueError(
            "jnp.mean takes one array. Pass the per-example losses, or your own function of all."
        )
    return warn_of_nan(_bootstrap(key, arrays, chosen, as_resample_count(n_resamples), bool(paired)))


@functools.partial(jax.jit, static_argnames=("statistic", "count", "paired"))
def _bootstrap(
    key: jax.Array,
    data: tuple[jax.Array, ...],
    statistic: Callable[..., Any] | None,
    count: int,
    paired: bool,
) -> Bootstrap:
    scheme = Scheme(_draws.seeds(key, count), data, statistic, paired)
    if statistic is not None:
        return summarized(*scheme.estimate_and_replicates(), scheme)
    mean, errors = scheme.mean_and_errors()
    return Bootstrap(mean, mean + errors, errors.mean(), spread(errors), errors, scheme)


def summarized(estimate: jax.Array, replicates: jax.Array, scheme: Scheme | None) -> Bootstrap:
    replicates = jnp.where(jnp.isnan(estimate)[None], jnp.nan, replicates.astype(estimate.dtype))
    errors = replicates - estimate[None]
    return Bootstrap(estimate, replicates, errors.mean(axis=0), spread(errors), errors, scheme)


def warn_of_nan(result: Bootstrap) -> Bootstrap:
    if inputs.is_concrete(result.replicates) and (count := np.isnan(result.replicates).sum(axis=0).max()):
        message = f"statistic returned NaN for {count} resamples, so the errors and intervals are NaN."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result
