"""Resampling of rows: replicates, their own standard errors, and the jackknife. Means have closed forms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, programs
from lal_jax.resampling._data import map_resamples, spoilt_by_nan, value_of
from lal_jax.resampling._draws import inner_seeds, resample, take


def spread(values: jax.Array) -> jax.Array:
    """The standard deviation down the rows; exactly 0 if they are equal."""
    shifted = values - values[:1]
    return numerics.euclidean_norm(shifted - shifted.mean(axis=0, keepdims=True), 0) / math.sqrt(
        len(values) - 1
    )


@programs.pytree
class Scheme:
    """What is needed to draw the same resamples again. A statistic of None is the mean."""

    seeds: jax.Array
    data: tuple[jax.Array, ...]
    statistic: Callable[..., Any] | None = programs.static_field()
    paired: bool = programs.static_field()

    def estimate_and_replicates(self) -> tuple[jax.Array, jax.Array]:
        return spoilt_by_nan(self._value(self.data), self.data), self._replicates(self.seeds, self.data)

    def mean_and_errors(self) -> tuple[jax.Array, jax.Array]:
        mean, deviations = self._centred()
        return mean, map_resamples(lambda seed: resample(seed, (deviations,), True)[0].mean(), self.seeds)

    @functools.partial(jax.jit, static_argnames="n_inner")
    def inner_errors(self, n_inner: int) -> jax.Array:
        data = self.data if self.statistic is not None else self._centred()[1:]

        unit = numerics.largest_magnitude(data[0], 0)[0] if self.statistic is None else 1.0

        def error(seed: jax.Array) -> jax.Array:
            drawn = resample(seed, data, self.paired)
            if self.statistic is None:  # the limit of infinitely many inner resamples
                return jnp.std((drawn[0] - drawn[0][0]) / unit) * (unit / math.sqrt(len(drawn[0])))
            return spread(self._replicates(inner_seeds(seed, n_inner), drawn))

        return map_resamples(error, self.seeds)

    @jax.jit
    def acceleration(self) -> jax.Array:
        """Efron's a: a sixth of the skewness of the jackknife's influence values."""
        if self.statistic is None:
            influence = self._centred()[1]
        else:
            samples = [None] if self.paired else range(len(self.data))
            influence = jnp.concatenate([self._influence(sample) for sample in samples])
        scaled = influence / numerics.largest_magnitude(influence, 0)
        return jnp.sum(scaled**3, axis=0) / (6 * jnp.maximum(jnp.sum(scaled**2, axis=0), 1) ** 1.5)

    def _replicates(self, seeds: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
        return map_resamples(lambda seed: self._value(resample(seed, data, self.paired)), seeds)

    def _influence(self, sample: int | None) -> jax.Array:
        n = len(self.data[sample or 0])

        def without(row: jax.Array) -> jax.Array:
            kept = jnp.where(jnp.arange(n - 1) < row, jnp.arange(n - 1), jnp.arange(1, n))
            return self._value(
                tuple(take(x, kept) if sample in (None, i) else x for i, x in enumerate(self.data))
            )

        values = map_resamples(without, jnp.arange(n))
        values -= values[:1]
        return (values.mean(axis=0, keepdims=True) - values) * ((n - 1) / n)

    def _value(self, data: tuple[jax.Array, ...]) -> jax.Array:
        return value_of(self.statistic or jnp.mean, data)

    def _centred(self) -> tuple[jax.Array, jax.Array]:
        """The mean, and each row's distance from it, which keeps its digits far from the origin."""
        rows = inputs.as_floats(self.data[0], "data").reshape(len(self.data[0]), -1).mean(axis=1)
        mean = numerics.mean_and_error(rows)[0]
        deviations = rows - mean
        return mean, deviations - deviations.mean()
