"""Mean scores and paired differences, with their standard errors."""

from __future__ import annotations

from typing import NamedTuple

import jax

from lal_jax._core import inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import ArrayLike, Axis


@results.printable
class Average(NamedTuple):
    """A mean and its standard error.

    Attributes:
        mean: The mean.
        standard_error: For independent values; `inf` for a single one, or if one is infinite.
    """

    mean: jax.Array
    standard_error: jax.Array


@programs.keeps_sharding(reduces=True)
def mean(scores: ArrayLike, *, axis: Axis = -1, where: ArrayLike | None = None) -> Average:
    """The mean of independent scores.

    Args:
        scores: One for each example, `(..., n)`.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.

    Returns:
        An `Average` for each sample.

    Examples:
        >>> [round(float(x), 5) for x in lal.scores.mean([1.0, 3.0])]
        [2.0, 1.0]
    """
    return _average(scores, axis, where, "scores")


@programs.keeps_sharding(reduces=True)
def difference(
    scores_a: ArrayLike, scores_b: ArrayLike, *, axis: Axis = -1, where: ArrayLike | None = None
) -> Average:
    """The mean of a - b, for two models' scores on the same observations. Below 0 favours a.

    Args:
        scores_a: The first model's scores, `(..., n)`.
        scores_b: The second's.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.

    Returns:
        An `Average` for each sample.
    """
    a, b, mask = inputs.as_paired_scores(scores_a, scores_b, where)
    if inputs.is_frame(scores_a):
        ranks.warn_if_transposed(scores_a, a.shape, axis, "scores_a")
    return _average(a - b, axis, mask, "scores_a - scores_b")


def _average(scores: ArrayLike, axis: Axis, where: ArrayLike | None, name: str) -> Average:
    sample = ranks.as_sample(scores, axis=axis, where=where, name=name)
    inputs.require(
        lambda count: count > 0, f"{name} must hold at least one value to average.", sample.counts()
    )
    average = Average(*numerics.mean_and_error(sample.losses, sample.mask))
    inputs.warn_of_no_spread(f"Every one of {name} is the same", average.standard_error)
    return average
