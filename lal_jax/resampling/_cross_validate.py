"""Cross-validation with masks, so that all folds have one shape and can be vectorised."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics, programs, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Folds, PyTree
from lal_jax.resampling._data import as_data


@results.printable
class CrossValidation(NamedTuple):
    """Losses on the rows that each fit did not see.

    Attributes:
        losses: Each row's mean loss when tested; NaN if it never was.
        tested: Whether each row was.
        fold_scores: Each fold's mean loss.
        mean: The mean of those.
        standard_error: Its standard error. It treats the folds as independent, so it tends to be too small.
            For random splits it is widened, since overlapping ones do not average their error away.
    """

    losses: jax.Array
    tested: jax.Array
    fold_scores: jax.Array
    mean: jax.Array
    standard_error: jax.Array


def cross_validate(
    fit: Callable[..., PyTree],
    loss_fn: Callable[..., jax.Array],
    *data: ArrayLike,
    folds: Folds,
    batch_size: int | None = None,
) -> CrossValidation:
    """Score `loss_fn(fit(*data, where=training_rows), *data)` on each fold's test rows.

    Out-of-fold losses come from different models, so **they do not carry the guarantee of** `lal.limit`.

    Args:
        fit: Gets all rows, so that folds have one shape, and must learn only from those that `where` marks.
        loss_fn: Returns one loss for each row, `(n, ...)`.
        *data: Arrays with one example in each row. NaN features reach both functions, to be imputed.
        folds: From `k_fold` or the like.
        batch_size: The most folds to work on at once.

    Returns:
        A `CrossValidation`.

    Examples:
        >>> fit = lambda y, where: y.mean(where=where)
        >>> loss_fn, folds = lambda mean, y: abs(y - mean), lal.resampling.leave_one_out(3)
        >>> lal.resampling.cross_validate(fit, loss_fn, [0.0, 2.0, 4.0], folds=folds).losses.tolist()
        [3.0, 0.0, 3.0]

    References:
        Lindgren (2020), Notes on prediction assessment.
    """
    programs.check_function(fit, "fit")
    programs.check_function(loss_fn, "loss_fn")
    arrays = as_data(data, allow_nan=True)
    try:
        inspect.signature(fit).bind(*arrays, where=None)
    except TypeError:
        raise TypeError(
            "fit must take the data and where=, a mask of the rows that it may learn from."
        ) from None
    if not isinstance(folds, Folds):
        raise TypeError(
            f"folds must come from k_fold, leave_one_out or the like, got a {type(folds).__name__}."
        )
    if folds.labels.shape[-1] != len(arrays[0]):
        raise ValueError(f"folds was made for {folds.labels.shape[-1]} rows, but data has {len(arrays[0])}.")
    inputs.check_aligned({"the folds' groups": vars(folds).get("_rows"), "data": data})
    size = None if batch_size is None else inputs.as_size(batch_size, "batch_size")

    def losses_of(train: jax.Array, *data: jax.Array) -> AnyArray:
        losses = inputs.as_floats(loss_fn(fit(*data, where=train), *data), "loss_fn's result")
        if losses.shape[:1] != train.shape:
            raise ValueError(
                f"loss_fn must return one loss for each of the {len(train)} rows, got {losses.shape}."
            )
        return losses

    train = programs.like(folds.labels, (len(arrays[0]),)).update(dtype=np.dtype(bool), weak_type=False)
    traced = programs.trace(losses_of, train, *arrays)
    inputs.warn_if_integers_wrap(
        traced, lambda *data: losses_of(jnp.ones(len(data[0]), bool), *data), *arrays
    )
    result = _cross_validate(traced, arrays, folds, batch_size=size)
    _check_missing_values(result, arrays)
    inputs.warn_of_no_spread("Every fold had the same mean loss", result.standard_error)
    return result


@inputs.when_concrete
def _check_missing_values(result: CrossValidation, data: tuple[AnyArray, ...]) -> None:
    has_nan = [bool((x != x).any()) for x in map(inputs.fetched, data)]
    if not any(has_nan):
        return
    if np.isnan(result.mean).any():
        raise ValueError(
            "data hold NaN, and so do the losses. Let fit and loss_fn impute it, or leave those rows out."
        )
    if len(data) > 1 and data[-1].ndim == 1 and has_nan[-1]:
        inputs.warn(
            "The last of data, usually the target, holds NaN, but the losses do not. Are they meaningful?"
        )


@programs.Kernel
def _cross_validate(
    losses_of: programs.Traced, data: tuple[AnyArray, ...], folds: Folds, *, batch_size: int | None
) -> CrossValidation:
    n = len(data[0])

    @jax.jit
    def test_losses(split: jax.Array) -> tuple[jax.Array, jax.Array]:
        train, test = folds.masks(jnp.minimum(split, folds.count - 1).astype(folds.labels.dtype))
        losses = losses_of(train, *data)
        test = inputs.with_trailing(test & (split < folds.count), losses.ndim - 1)
        return jnp.where(test, losses, 0), test.astype(losses.dtype)

    def add_block(totals: tuple[jax.Array, ...], splits: jax.Array) -> tuple[Any, jax.Array]:
        losses, tests = programs.map_blocks(test_losses, splits, len(splits))
        scores = losses.sum(axis=1) / jnp.maximum(tests.sum(axis=1), 1)
        return (totals[0] + losses.sum(axis=0), totals[1] + tests.sum(axis=0)), scores

    first = jnp.zeros((), int)
    nothing = tuple(jnp.zeros(x.shape, x.dtype) for x in test_losses.eval_shape(first))

    def in_blocks(largest: int) -> tuple[Any, jax.Array]:
        blocks, size = programs.even_blocks(folds.count, largest)
        totals, scores = jax.lax.scan(add_block, nothing, jnp.arange(blocks * size).reshape(blocks, size))
        return totals, scores.reshape(-1, *scores.shape[2:])[: folds.count]

    size = batch_size or programs.block_size_for(
        programs.needs_of(programs.trace(test_losses, first).program)
    )
    (sums, times), scores = programs.with_block_size(in_blocks, size, folds.count)
    mean, error = numerics.mean_and_error(jnp.moveaxis(scores, 0, -1))
    if folds.labels.ndim == 2:  # overlapping splits do not average their error away (Nadeau and Bengio)
        n_test = times.sum() / folds.count
        error *= jnp.sqrt(1 + folds.count * n_test / (n - n_test))
    losses = jnp.where(times > 0, sums / jnp.maximum(times, 1), jnp.nan)
    return CrossValidation(losses, times.ravel() > 0, scores, mean, error)
