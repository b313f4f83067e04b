"""The bootstrap: the errors of resampled estimates stand in for the error of the estimate."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax import _core as core
from lal_jax._core import ArrayLike, Interval
from lal_jax.resampling import _draws, _intervals
from lal_jax.resampling._data import ALTERNATIVES, as_data, as_resample_count
from lal_jax.resampling._scheme import Scheme, spread

METHODS = ("basic", "percentile", "bca", "studentized")


@core.pytree
class Bootstrap:
    """An estimate and its `replicates`, one row for each resample.

    `scheme` lets BCa and studentized intervals do their extra resampling only when they are asked for.
    """

    estimate: jax.Array
    replicates: jax.Array
    bias: jax.Array
    standard_error: jax.Array
    scheme: Scheme | None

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
        core.check_option(method, METHODS, "method")
        core.check_option(alternative, ALTERNATIVES, "alternative")
        alpha = core.as_alpha(alpha)
        alpha = core.as_floats(alpha.astype(float) if core.is_concrete(alpha) else alpha, "alpha")
        extra = None
        if method == "bca":
            extra = self._scheme("A BCa interval").acceleration()
        elif method == "studentized":
            extra = self.studentized(n_inner)
        parts = self.estimate, self.replicates, self.standard_error
        return _intervals.interval(*parts, extra, alpha, method, alternative)

    def studentized(self, n_inner: int = 100) -> jax.Array:
        """Each replicate's error over its own standard error, from `n_inner` resamples of its resample."""
        scheme = self._scheme("Studentizing")
        errors = scheme.inner_errors(core.as_size(n_inner, "n_inner", minimum=2))
        gaps = self.replicates - self.estimate[None]
        return jnp.where(gaps == 0, 0, gaps / errors)

    def _scheme(self, purpose: str) -> Scheme:
        if self.scheme is None:
            raise ValueError(f'{purpose} needs resampled rows. Use the method "basic" or "percentile" here.')
        if self.scheme.seeds.ndim != 2:
            raise ValueError("This is a batch of bootstraps. Use it under jax.vmap.")
        return self.scheme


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
    key = core.as_key(key)
    core.check_callable(statistic, "statistic")
    arrays = as_data(data, paired=paired)
    if statistic in (jnp.mean, np.mean) and len(arrays) > 1:
        raise ValueError(
            "jnp.mean takes one array. Pass the per-example losses, or your own function of all."
        )
    chosen = None if statistic in (jnp.mean, np.mean) else statistic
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
    return summarised(*scheme.estimate_and_replicates(), scheme)


def summarised(estimate: jax.Array, replicates: jax.Array, scheme: Scheme | None) -> Bootstrap:
    replicates = jnp.where(jnp.isnan(estimate)[None], jnp.nan, replicates)
    return Bootstrap(
        estimate, replicates, (replicates - estimate[None]).mean(axis=0), spread(replicates), scheme
    )


def warn_of_nan(result: Bootstrap) -> Bootstrap:
    if core.is_concrete(result.replicates) and (count := np.isnan(result.replicates).sum(axis=0).max()):
        message = f"statistic returned NaN for {count} resamples, so the errors and intervals are NaN."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result
