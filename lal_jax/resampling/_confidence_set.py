"""The model confidence set (Hansen, Lunde and Nason, 2011)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.resampling import _draws
from lal_jax.resampling._autocovariance import BlockKind
from lal_jax.resampling._reliability import autocorrelations, reach, warn_if_skewed
from lal_jax.resampling._series import Blocks, as_blocks

_TIE = 1 - 1e-5  # a resample that ties with the data, to rounding, counts as exceeding them

Method: TypeAlias = Literal["range", "max"]


@results.printable
class ModelSet(NamedTuple):
    """The models that cannot be told from the best.

    Named models give a dict for each field.

    Attributes:
        included: Whether each model is in the set, with one more axis for each of alpha's.
        p_values: The largest alpha at which each model is in it.
    """

    included: Any
    p_values: Any


def model_confidence_set(
    key: Key,
    losses: ArrayLike | Mapping[Any, ArrayLike],
    alpha: ArrayLike,
    *,
    method: Method = "range",
    block_length: float | Literal["auto"] = "auto",
    blocks: BlockKind = "stationary",
    n_resamples: int = 9999,
) -> ModelSet:
    """A set that holds every model with the least expected loss, with probability about 1 - alpha.

    The differences between the models' losses must be stationary. If they depend strongly on their past, it
    leaves out a best model more often than alpha says, as the published method does, and a warning says so.

    It drops the worst model while a block bootstrap rejects, at level $alpha$, that those left are equal.
    Ties count against dropping, so equal best models all stay.

    Args:
        key: Draws the resamples.
        losses: `(models, n)` in the order of time, or a dict from each model's name to its `(n,)`.
        alpha: The chance of leaving out a best model.
        method: "range" compares all pairs of models, and "max" each model with the mean of those left.
        block_length: As in `bootstrap`. Pass 1 for iid examples.
        blocks: As in `bootstrap`.
        n_resamples: The number of resamples.

    Returns:
        A `ModelSet`.

    Examples:
        >>> losses = jax.random.normal(jax.random.key(0), (3, 500)) + jnp.array([[0], [0], [1]])
        >>> lal.resampling.model_confidence_set(jax.random.key(1), losses, 0.01).included.tolist()
        [True, True, False]

    References:
        Hansen, Lunde and Nason (2011), The Model Confidence Set. doi:10.3982/ECTA5771
    """
    inputs.check_option(method, Method, "method")
    key, count, level = (
        inputs.as_key(key),
        inputs.as_size(n_resamples, "n_resamples", 2),
        ranks.as_alpha(alpha),
    )
    values = inputs.as_array(list(losses.values()) if isinstance(losses, Mapping) else losses, "losses")
    if values.ndim != 2 or not len(values) or values.shape[1] < 2:
        raise ValueError(f"losses must be (models, n), one row a model, with n >= 2; got {values.shape}.")
    inputs.check_size(len(values), "the number of models", "Each row of losses is a model: is it transposed?")
    programs.check_fits(16 * count * len(values), "The resampled means", "Pass fewer n_resamples.")
    ranks.warn_if_examples_in_rows(losses, values.shape, "losses", few=len(values))
    inputs.require_finite(values, "losses", given=losses)
    values = values.astype(float) if isinstance(values, np.ndarray) else inputs.as_floats(values, "losses")
    # Measured from the best and from the next best, close models are not drowned by a diverged or noisy one.
    ranked = values[values.mean(axis=1).argsort()]
    gaps = inputs.as_floats((values - ranked[:1]).T, "The difference of losses")
    steps = [inputs.as_floats((ranked[1:] - ranked[:-1]).T, "The difference of losses")] * (len(values) > 2)
    drawn = as_blocks(block_length, blocks, (gaps, *steps))
    if inputs.is_concrete(level) and level.size and len(values) > 1 and float(level.max()) * (count + 1) <= 1:
        inputs.warn(f"No model can be left out: this alpha needs n_resamples >= {int(1 / level.max()):,}.")
    _warn_if_unreliable(gaps)
    result = _confidence_set(key, gaps, drawn, ranks.alpha_ratio(level).value, count, method)
    return (
        ModelSet(*(dict(zip(losses, x, strict=True)) for x in result))
        if isinstance(losses, Mapping)
        else result
    )


@inputs.when_concrete
def _warn_if_unreliable(gaps: AnyArray) -> None:
    consequence = "the set may leave out a best model more often than alpha says"
    (correlation,), n = autocorrelations(gaps, 1), len(gaps)
    # Even the best length of block, (reach^2 n)^(1/3), leaves the variance this much too low.
    if correlation > 3 / n**0.5 and (reach(correlation) / n) ** (1 / 3) > 0.08:
        inputs.warn(
            f"The differences depend strongly on their past for {n:,} points, so {consequence}: twice as "
            "often, or worse. It needs a longer series, or a smaller alpha."
        )
    else:
        warn_if_skewed(gaps, consequence)


@jax.jit(static_argnames=("count", "method"))
def _confidence_set(
    key: Key, gaps: jax.Array, blocks: Blocks, alpha: jax.Array, count: int, method: Method
) -> ModelSet:
    gaps = lax.stop_gradient(gaps / numerics.largest_magnitude(gaps.ravel(), 0)[0])
    means = gaps.mean(axis=0)
    errors = blocks.mean_errors(_draws.seeds(key, count), gaps - means[None])
    dropped, hits = eliminate(means, errors.T, method)
    p = jnp.zeros(len(means), float).at[dropped].set(lax.cummax(numerics.exact_ratio(hits + 1, count + 1)))
    p = jnp.where(jnp.isfinite(gaps).all(), p, jnp.nan)
    alpha = inputs.with_ndim(alpha, alpha.ndim + 1)
    return ModelSet(~(inputs.with_trailing(p, alpha.ndim - 1) < alpha) | ~ranks.is_probability(alpha), p)


def eliminate(means: jax.Array, errors: jax.Array, method: Method) -> tuple[jax.Array, jax.Array]:
    """The models from worst to best, and how many resamples exceed the data as each is dropped.

    `errors` is (models, resamples): each resample's means less the observed ones.
    """
    models = jnp.arange(len(means))
    if method == "max":

        def drop(left: jax.Array, _: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            observed, drawn = _studentized(*(_less_their_mean(x, left) for x in (means, errors)))
            worst = jnp.argmax(jnp.where(left, observed, -jnp.inf))
            largest = jnp.where(left[:, None], drawn, -jnp.inf).max(axis=0)
            return left & (models != worst), (worst, jnp.sum(largest >= _TIE * observed[worst]))

        return lax.scan(drop, jnp.ones_like(means, bool), models)[1]

    def against_all(model: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _studentized(means[model] - means, errors[model][None] - errors)

    def drop_by_pairs(left: jax.Array, _: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        largest = jnp.where(left[:, None] & left[None], pairs, -jnp.inf).max(axis=1)
        worst = jnp.argmax(largest)
        return left & (models != worst), (worst, largest[worst], left)

    def restore(largest: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        """From the best model back, so that each pair's resamples are visited once."""
        model, observed, left = step
        largest = jnp.maximum(largest, jnp.where(left[:, None], abs(against_all(model)[1]), 0).max(axis=0))
        return largest, jnp.sum(largest >= _TIE * observed)

    pairs = lax.map(lambda model: against_all(model)[0], models)
    steps = lax.scan(drop_by_pairs, jnp.ones_like(means, bool), models)[1]
    return steps[0], lax.scan(restore, jnp.zeros_like(errors[0]), steps, reverse=True)[1]


def _less_their_mean(values: jax.Array, left: jax.Array) -> jax.Array:
    """One model is subtracted first, so that equal ones give exactly 0."""
    shifted = values - values[jnp.argmax(left)][None]
    return shifted - shifted.mean(axis=0, keepdims=True, where=inputs.with_trailing(left, values.ndim - 1))


def _studentized(gaps: jax.Array, errors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both over the errors' root mean square. 0 / 0 is 0."""
    size = numerics.euclidean_norm(errors, 1) / errors.shape[1] ** 0.5
    return jnp.where(gaps == 0, 0, gaps / size), jnp.where(errors == 0, 0, errors / size[:, None])
