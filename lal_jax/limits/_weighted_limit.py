"""The limit on one new loss under covariate shift (Tibshirani, Barber, Candès and Ramdas, 2019)."""

from __future__ import annotations

import math

import jax

from lal_jax._core import inputs, ranks
from lal_jax._core.inputs import ArrayLike, Axis


def weighted_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    weights: ArrayLike,
    test_weight: ArrayLike,
    axis: Axis = -1,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
) -> jax.Array:
    """A value that one loss from a shifted input distribution stays under, with probability 1 - alpha.

    Only the inputs' distribution may shift, and the likelihood ratio of new to old must be known, up to a
    constant.

    With weights $w_i$ and the new input's weight $w$, it is the least loss q with

        sum_i w_i [L_i <= q] >= (1 - alpha)(w + sum_i w_i)

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        weights: That ratio for each loss: `(n,)`, or a shape that broadcasts to the losses.
        test_weight: That ratio for each new input.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.
        upper: A known bound on the loss, which stands in when there are too few losses.

    Returns:
        Limits with the axes of the samples, then those of `test_weight`, then alpha's.

    Examples:
        >>> lal.weighted_limit([1, 2, 3], 0.5, weights=[1, 1, 4], test_weight=[1, 9]).tolist()
        [3.0, inf]

    References:
        Tibshirani et al. (2019), Conformal Prediction Under Covariate Shift. arXiv:1904.06019
    """
    inputs.check_aligned({"losses": losses, "weights": weights, "where": where}, {})
    inputs.check_aligned({"losses": losses, "test_weight": test_weight})
    sample = ranks.as_sample(losses, axis=axis, where=where, upper=upper)
    weights, batch = inputs.as_array(weights, "weights"), sample.losses.ndim - 1
    if weights.shape == sample.losses.shape[-1:]:
        weights = inputs.with_ndim(weights, batch + 1)
    else:
        shape = inputs.as_present(losses, "losses")[0].shape
        inputs.check_broadcasts_to(weights, shape, "weights")
        axes = inputs.as_axes(axis, shape, "losses")
        weights = inputs.examples_last(inputs.with_ndim(weights, len(shape)), axes, shape)
    weighed = ranks.weigh(sample, weights, ranks.as_levels(alpha))
    return ranks.weighted_limits(weighed, inputs.as_array(test_weight, "test_weight"), "test_weight")
