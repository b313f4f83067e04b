"""Limits from held-out losses: Theorems 1 and 2 and Corollary 1 of Hult, Zachariah and Stoica (2023)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import ArrayLike, Axis, LabelsLike
from lal_jax._core.ranks import Curve
from lal_jax.limits._thresholds import last_rank_within


@inputs.reads_in_place
@programs.keeps_sharding(reduces=True)
def limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    axis: Axis = -1,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
    groups: LabelsLike | None = None,
    n_groups: int | None = None,
) -> jax.Array:
    """A value that at least a fraction beta of the next m losses stay under, with probability 1 - alpha.

    The given and the future losses must be exchangeable, so the model must not have learnt from either.

    This is the level-alpha limit (LAL): $L_(k)$, the k-th smallest of the n losses, for the k that `rank`
    gives. For one future loss,

        P(L_{n+1} <= L_(k)) >= 1 - alpha,   k = ceil((n + 1)(1 - alpha))

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.
        upper: A known bound on the loss, which stands in when there are too few losses.
        groups: Each example's group, such as its class: 0, 1, ... or text, which is taken in sorted order.
            Each group gets a limit for its own next losses, along a new axis before those of the levels.
        n_groups: The number of groups. It is needed if `groups` is traced.

    Returns:
        The limit; `inf` if there are too few losses. alpha, beta and m may be arrays that broadcast together:
        losses `(8, n)` with alpha `(5,)` give `(8, 5)`.

    Examples:
        >>> lal.limit(jnp.arange(1, 100), [0.1, 0.01, 0.001]).tolist()
        [90.0, 99.0, inf]

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation, Theorems 1 and
        2. arXiv:2206.10982
    """
    sample = ranks.as_sample(losses, axis=axis, where=where, upper=upper)
    if groups is not None or n_groups is not None:
        shape = () if isinstance(axis, int) else inputs.as_present(losses, "losses")[0].shape
        examples = tuple(shape[i] for i in inputs.as_axes(axis, shape, "losses")) if shape else ()
        inputs.check_aligned({"losses": losses, "where": where, "groups": groups})
        sample = sample.grouped(groups, n_groups, examples)
    return ranks.limit_for_user(sample, ranks.as_levels(alpha, beta, m))


@inputs.reads_in_place
@programs.keeps_sharding(reduces=True)
def curve(
    losses: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    axis: Axis = -1,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
) -> Curve:
    """Every limit that the losses support, each with the least alpha at which it holds.

    Each point holds only for an alpha that was chosen before seeing the curve.

    The LAL curve has the points $(L_(k), a(k))$, where $L_(k)$ is the k-th smallest loss and $a$ is
    `miscoverage`.

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.
        upper: A known bound on the loss, which stands in when there are too few losses.

    Returns:
        A `Curve` with n + 1 steps along its last axis, after the axes of the samples and of beta and m. The
        last step is `upper` at alpha 0, and it repeats once for each masked loss.

    Examples:
        >>> steps = lal.curve([3.0, 1.0, 2.0])
        >>> steps.limit.tolist(), steps.alpha.tolist()
        ([1.0, 2.0, 3.0, inf], [0.75, 0.5, 0.25, 0.0])

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation.
        arXiv:2206.10982
    """
    return ranks.curve_of(ranks.as_sample(losses, axis=axis, where=where, upper=upper), beta, m)


@inputs.reads_in_place
@programs.keeps_sharding(reduces=True)
def exceedance(
    losses: ArrayLike,
    threshold: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    axis: Axis = -1,
    where: ArrayLike | None = None,
) -> jax.Array:
    """The least alpha at which the limit is at most `threshold`; 1 if there is none.

    This reads the curve the other way. It is no confidence bound on the chance of exceeding the threshold,
    since that alpha depends on the data.

    It is $a(k)$, the `miscoverage` of rank k, where k losses are at most the threshold.

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        threshold: The loss to stay under.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        axis: The axis or axes that hold the examples. None means all.
        where: Marks the examples to use.

    Returns:
        An alpha for each sample, with more axes if threshold, beta or m are arrays.

    Examples:
        >>> float(lal.exceedance([3.0, 1.0, 2.0], 2.5))
        0.5

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation.
        arXiv:2206.10982
    """
    inputs.check_aligned({"losses": losses, "threshold": threshold, "beta": beta, "m": m})
    threshold = inputs.as_array(threshold, "threshold")
    inputs.require_no_nan(threshold, "threshold")
    sample = ranks.as_sample(losses, axis=axis, where=where)
    beta, m = ranks.as_future(beta, m)
    ndim = len(inputs.broadcast_shape(threshold=threshold, beta=beta, m=m))
    threshold, counts = inputs.with_ndim(threshold, ndim), sample.counts(ndim)

    exact = inputs.as_present(losses, "losses")[0]
    k = last_rank_within(exact, axis, sample, threshold, counts)
    known = programs.array_module(k).abs(k)
    alpha = jnp.asarray(ranks.miscoverage_at(counts, known, beta, m, sample.losses.shape[-1]), float)
    return jnp.where(
        k < 0, jnp.nan, jnp.where(k > counts, alpha, jnp.maximum(alpha, jnp.finfo(alpha.dtype).tiny))
    )
