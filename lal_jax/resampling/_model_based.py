"""Bootstraps that draw new data from a prediction model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling import _draws
from lal_jax.resampling._bootstrap import Bootstrap, summarized, warn_of_nan
from lal_jax.resampling._data import as_data, as_resample_count, map_resamples, spoilt_by_nan, value_of


def parametric_bootstrap(
    key: jax.Array,
    statistic: Callable[..., Any],
    simulate: Callable[..., Any],
    *data: ArrayLike,
    n_resamples: int = 9999,
) -> Bootstrap:
    """Recompute the statistic on `simulate(key, *data)`, which draws from the model learnt from the data.

    `simulate` returns an array like the data, or a tuple of them if there are several.

    >>> def simulate(key, x):
    ...     return x.mean() * jax.random.exponential(key, x.shape)
    >>> result = lal.resampling.parametric_bootstrap(jax.random.key(0), jnp.mean, simulate, jnp.ones(100))
    >>> f"{result.standard_error:.2f}"
    '0.10'
    """
    key, count = inputs.as_key(key), as_resample_count(n_resamples)
    statistic = programs.as_function(statistic, "statistic")
    simulate = programs.as_function(simulate, "simulate")
    return warn_of_nan(_parametric(key, as_data(data, paired=False, least=1), statistic, simulate, count))


def residual_bootstrap(
    key: jax.Array,
    statistic: Callable[..., Any],
    y: ArrayLike,
    prediction: ArrayLike,
    *shared: Any,
    n_resamples: int = 9999,
) -> Bootstrap:
    """Recompute `statistic(y, *shared)` with y replaced by the model's prediction plus resampled residuals.

    The residuals must be exchangeable. They are not centred, so the model should have an intercept.
    """
    key, count = inputs.as_key(key), as_resample_count(n_resamples)
    statistic = programs.as_function(statistic, "statistic")
    y, prediction = inputs.common_dtype(
        *as_data((inputs.as_floats(y, "y"), inputs.as_floats(prediction, "prediction")))
    )
    if y.shape != prediction.shape:
        raise ValueError(f"y and prediction must have one shape, got {y.shape} and {prediction.shape}.")
    return warn_of_nan(_residual(key, y, prediction, inputs.as_shared(shared), statistic, count))


@functools.partial(jax.jit, static_argnames=("statistic", "simulate", "count"))
def _parametric(
    key: jax.Array,
    data: tuple[jax.Array, ...],
    statistic: Callable[..., Any],
    simulate: Callable[..., Any],
    count: int,
) -> Bootstrap:
    def replicate(run: jax.Array) -> jax.Array:
        drawn = simulate(jax.random.fold_in(key, run), *data)
        drawn = tuple(drawn) if isinstance(drawn, tuple | list) else (drawn,)
        if (shapes := [x.shape for x in drawn]) != (wanted := [x.shape for x in data]):
            raise ValueError(f"simulate must return arrays shaped like the data, {wanted}; got {shapes}.")
        return value_of(statistic, drawn)

    estimate = spoilt_by_nan(value_of(statistic, data), data)
    return summarized(estimate, map_resamples(replicate, jax.numpy.arange(count)), None)


@functools.partial(jax.jit, static_argnames=("statistic", "count"))
def _residual(
    key: jax.Array,
    y: jax.Array,
    prediction: jax.Array,
    shared: Any,
    statistic: Callable[..., Any],
    count: int,
) -> Bootstrap:
    def replicate(seed: jax.Array) -> jax.Array:
        return value_of(statistic, (prediction + _draws.resample(seed, (y - prediction,), True)[0], *shared))

    estimate = spoilt_by_nan(value_of(statistic, (y, *shared)), (y, prediction))
    return summarized(estimate, map_resamples(replicate, _draws.seeds(key, count)), None)
