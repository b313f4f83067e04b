"""Means over many random runs, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, numerics, results
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import engine
from lal_jax._runs.storage import Folder
from lal_jax.parallel._trials import as_runs


@results.printable
class Estimate(NamedTuple):
    """A mean over random runs.

    Each field has the structure of the trial's result.

    Attributes:
        mean: The mean, without the runs that gave NaN.
        standard_error: Its Monte Carlo error.
        n_nan: The number of runs that gave NaN.
        values: Every run's result if they were kept, and otherwise None.
    """

    mean: Any
    standard_error: Any
    n_nan: Any
    values: Any


def monte_carlo(
    key: Key,
    trial: Callable[..., PyTree],
    n_runs: int,
    *shared: PyTree,
    keep: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> Estimate:
    """The mean of `trial(key, *shared)` over `n_runs` keys, streamed in blocks over all devices.

    Its standard error is $s / sqrt(n)$, for n runs with standard deviation s. In float32 it is `inf` for
    $s > 10^{19} / sqrt(n)$, and too small for $s < 10^{-18}$, so rescale such results.

    NaN results are left out and counted, with a warning. Memory does not grow with n, unless runs are kept.

    Args:
        key: Run i gets `jax.random.fold_in(key, i)`, whatever the blocks and devices.
        trial: A JAX function that returns any pytree of arrays.
        n_runs: The number of runs.
        *shared: Arrays that every call gets, such as the data.
        keep: Whether to return every run's result too.
        batch_size: As in `sweep`.
        mesh: As in `sweep`.
        progress: As in `sweep`.
        checkpoint: As in `sweep`. A rerun may ask for more runs.

    Returns:
        An `Estimate`. NaN results are left out, counted and, outside `jit`, warned of.

    Examples:
        >>> estimate = lal.monte_carlo(jax.random.key(0), jax.random.uniform, 10_000)
        >>> f"{estimate.mean:.1f} +- {estimate.standard_error:.3f}"
        '0.5 +- 0.003'

    References:
        Morris, White and Crowther (2019), Using Simulation Studies to Evaluate Statistical Methods.
        arXiv:1712.03198
    """
    runs = as_runs(key, trial, n_runs, shared, engine.as_options(batch_size, mesh, progress, checkpoint))
    moments, values = runs.summarised("monte_carlo", _Moments, bool(keep))
    n_nan = engine.map_summaries(_Moments, lambda m: m.n_nan, moments)
    _warn_of_nan(n_nan, n_runs)
    mean = engine.map_summaries(_Moments, _mean, moments)
    error = engine.map_summaries(_Moments, _standard_error, moments)
    inputs.warn_of_no_spread("Every run gave the same value", error)
    return Estimate(mean, error, n_nan, values)


@inputs.when_concrete
def _warn_of_nan(n_nan: PyTree, n_runs: int) -> None:
    if most := max(np.max(np.asarray(count), initial=0) for count in jax.tree.leaves(n_nan)):
        inputs.warn(f"trial returned NaN in {most} of {n_runs} runs; the mean leaves them out.")


class _Moments(NamedTuple):
    n_finite: jax.Array
    n_nan: jax.Array
    infinity: jax.Array  # the sum of the infinite values
    mean: numerics.Sum
    squares: numerics.Sum  # about the mean

    @classmethod
    def of(cls, values: jax.Array, counted: jax.Array) -> _Moments:
        values = jnp.asarray(inputs.as_floats(values, "trial's result"))
        finite = counted & jnp.isfinite(values)
        n_finite = finite.sum(axis=0, dtype=jnp.int32)
        n = jnp.maximum(n_finite, 1).astype(values.dtype)
        mean = jnp.where(finite, values, 0).sum(axis=0) / n
        deviations = jnp.where(finite, values - mean[None], 0)
        correction = deviations.sum(axis=0) / n
        squares = jnp.square(deviations).sum(axis=0) - n * correction**2
        n_nan = jnp.sum(counted & jnp.isnan(values), axis=0, dtype=jnp.int32)
        infinity = jnp.where(counted & jnp.isinf(values), values, 0).sum(axis=0)
        return cls(
            n_finite,
            n_nan,
            infinity,
            numerics.Sum(mean, correction),
            numerics.Sum(squares, jnp.zeros_like(squares)),
        )

    def merge(self, other: _Moments) -> _Moments:
        """The pairwise update of Chan, Golub and LeVeque."""
        n_finite, dtype = self.n_finite + other.n_finite, self.infinity.dtype
        share = other.n_finite.astype(dtype) / jnp.maximum(n_finite, 1).astype(dtype)
        gap = (other.mean.value - self.mean.value) + (other.mean.lost - self.mean.lost)
        mean = jax.tree.map(
            lambda a, b: jnp.where(self.n_finite > 0, a, b), self.mean.add(gap * share), other.mean
        )
        between = gap * (share * self.n_finite.astype(dtype)) * gap
        squares = self.squares.add(other.squares.value + other.squares.lost + between)
        return _Moments(n_finite, self.n_nan + other.n_nan, self.infinity + other.infinity, mean, squares)


@jax.jit
def _mean(moments: _Moments) -> jax.Array:
    finite_mean = jnp.where(moments.n_finite > 0, moments.mean.value + moments.mean.lost, jnp.nan)
    return jnp.where(moments.infinity == 0, finite_mean, moments.infinity)


@jax.jit
def _standard_error(moments: _Moments) -> jax.Array:
    n = moments.n_finite.astype(moments.infinity.dtype)
    squares = moments.squares.value + moments.squares.lost
    error = jnp.sqrt(jnp.maximum(squares, 0)) / jnp.sqrt(n * (n - 1))  # dividing first could underflow
    return jnp.where((moments.infinity == 0) & (n != 1) & jnp.isfinite(squares), error, jnp.inf)
