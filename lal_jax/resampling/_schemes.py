"""Resampling of rows: replicates, their own standard errors, and the jackknife. Means have closed forms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, native, numerics, programs, results
from lal_jax._core.inputs import ArrayLike
from lal_jax.resampling._data import map_resamples, trace_statistic
from lal_jax.resampling._draws import inner_seeds, resample, take


def spread(values: jax.Array) -> jax.Array:
    """The standard deviation down the rows; exactly 0 if they are equal."""
    shifted = values - values[:1]
    centred = shifted - shifted.mean(axis=0, keepdims=True)
    return numerics.euclidean_norm(centred, 0) / math.sqrt(len(values) - 1)


@results.pytree
class MeanScheme:
    """What is needed to draw the same resamples again, for the mean of one array."""

    seeds: jax.Array
    data: tuple[jax.Array, ...]

    def inner_errors(self, n_inner: int) -> jax.Array:
        """The limit of infinitely many inner resamples."""
        return self._inner_errors()

    @jax.jit
    def standard_error(self) -> jax.Array:
        return numerics.mean_and_error(_centred(self.data[0])[1])[1]

    @native.on_host_or_jit
    def acceleration(self) -> jax.Array:
        return _acceleration(_centred(self.data[0])[1])

    @jax.jit
    def _inner_errors(self) -> jax.Array:
        deviations = _centred(self.data[0])[1]
        unit = numerics.largest_magnitude(deviations, 0)[0]

        def error(seed: jax.Array) -> jax.Array:
            (drawn,) = resample(seed, (deviations,), True)
            return jnp.std((drawn - drawn[0]) / unit) * (unit / math.sqrt(len(drawn)))

        return map_resamples(error, self.seeds)


def _centred(data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean, and each row's distance from it, which keeps its digits far from the origin."""
    xp, floats = programs.array_module(data), jnp.issubdtype(data.dtype, jnp.floating)
    rows = (data if floats else data.astype(inputs.default_float())).reshape(len(data), -1).mean(axis=1)
    rough = rows.mean()
    mean = rough + xp.where(xp.isfinite(rough), rows - rough, 0).mean()
    deviations = rows - mean
    return mean, deviations - deviations.mean()


@native.on_host_or_jit
def centred_copy(data: jax.Array) -> tuple[jax.Array, ...]:
    """A copy, since the user may yet edit or donate the data, and what `_centred` gives."""
    return data.copy(), *_centred(data)


class Statistic(NamedTuple):
    """A user's statistic, traced on the data, and on one row fewer for each sample in turn."""

    whole: programs.Traced
    jackknives: tuple[programs.Traced, ...]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class StatisticScheme:
    """The same for any statistic. If it has no jackknives, `no_jackknife` says why."""

    seeds: jax.Array
    data: tuple[jax.Array, ...]
    statistic: Statistic
    paired: bool
    no_jackknife: str

    def inner_errors(self, n_inner: int) -> jax.Array:
        return _inner_errors(
            programs.as_traced(self.statistic.whole),
            self.seeds,
            self.data,
            paired=self.paired,
            n_inner=n_inner,
        )

    def acceleration(self) -> jax.Array:
        if self.no_jackknife:
            raise ValueError(
                "A BCa interval needs the statistic on data with one row left out, and that failed. "
                f"Use another method, or pass all that has rows as data. {self.no_jackknife}"
            )
        jackknives = tuple(map(programs.as_traced, self.statistic.jackknives))
        return _jackknife_acceleration(jackknives, self.data, paired=self.paired)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        """A statistic that closes over no array adds no node, so checkpoints keep the layout of format 1."""
        children: dict[str, Any] = {"seeds": self.seeds, "data": self.data, "statistic": self.statistic}
        whole, jackknives = self.statistic if isinstance(self.statistic, Statistic) else (None, ())
        bare = whole is not None and not any(function.arrays for function in (whole, *jackknives))
        structure = jax.tree.structure(children.pop("statistic")) if bare else None
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        return keyed, (structure, self.paired, self.no_jackknife)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> StatisticScheme:
        (structure, *options), (seeds, data, *rest) = static, children
        return cls(seeds, data, rest[0] if rest else jax.tree.unflatten(structure, []), *options)


def replicates_of(
    statistic: programs.Traced, seeds: jax.Array, data: tuple[jax.Array, ...], paired: bool
) -> jax.Array:
    return map_resamples(lambda seed: statistic(*resample(seed, data, paired)), seeds)


@programs.Kernel
def _inner_errors(
    statistic: programs.Traced, seeds: jax.Array, data: tuple[jax.Array, ...], *, paired: bool, n_inner: int
) -> jax.Array:
    def error(seed: jax.Array) -> jax.Array:
        return spread(
            replicates_of(statistic, inner_seeds(seed, n_inner), resample(seed, data, paired), paired)
        )

    return map_resamples(error, seeds)


@programs.Kernel
def _jackknife_acceleration(
    jackknives: tuple[programs.Traced, ...], data: tuple[jax.Array, ...], *, paired: bool
) -> jax.Array:
    def influence(jackknife: programs.Traced, sample: list[int]) -> jax.Array:
        n = len(data[sample[0]])

        def without(row: jax.Array) -> jax.Array:
            kept = jnp.where(jnp.arange(n - 1) < row, jnp.arange(n - 1), jnp.arange(1, n))
            return jackknife(*(take(x, kept) if i in sample else x for i, x in enumerate(data)))

        values = map_resamples(without, jnp.arange(n))
        values -= values[:1]
        return (values.mean(axis=0, keepdims=True) - values) * ((n - 1) / n)

    return _acceleration(jnp.concatenate(list(map(influence, jackknives, _samples(data, paired)))))


def trace_jackknives(
    statistic: Callable[..., ArrayLike], data: tuple[jax.Array, ...], paired: bool
) -> tuple[tuple[programs.Traced, ...], str]:
    """The `jackknives` and `no_jackknife` of a scheme. Later, the statistic might mean something else."""

    def trace_without_a_row(sample: list[int]) -> programs.Traced:
        examples = [programs.like(x, (len(x) - (i in sample), *x.shape[1:])) for i, x in enumerate(data)]
        return trace_statistic(statistic, *examples)

    try:
        return tuple(map(trace_without_a_row, _samples(data, paired))), ""
    except Exception as error:  # most intervals need no jackknife, so only BCa reports this
        return (), f"{type(error).__name__}: {error}"


def _samples(data: tuple[jax.Array, ...], paired: bool) -> list[list[int]]:
    """Which arrays make up each independent sample."""
    return [list(range(len(data)))] if paired else [[i] for i in range(len(data))]


def _acceleration(influence: jax.Array) -> jax.Array:
    """Efron's a: a sixth of the skewness of the jackknife's influence values."""
    xp = programs.array_module(influence)
    scaled = influence / numerics.largest_magnitude(influence, 0)
    return xp.sum(scaled**3, axis=0) / (6 * xp.maximum(xp.sum(scaled**2, axis=0), 1) ** 1.5)
