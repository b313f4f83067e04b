"""The limit for losses that come in clusters."""

from __future__ import annotations

import math

import jax

from lal_jax._core import bounds, ranks
from lal_jax._core.inputs import ArrayLike, LabelsLike


def cluster_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    clusters: LabelsLike,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    max_size: ArrayLike | None = None,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
) -> jax.Array:
    """As `limit`, for losses that depend on each other within clusters, such as the tokens of a document.

    With `max_size`, losses weigh alike: the limit is for future losses pooled, as a count of visits or tokens
    would have them. Without, clusters weigh alike: it is for a random loss of a random cluster, which is too
    low for the pool if large clusters have high losses. m = 1 bounds one such loss, and needs exchangeable
    clusters. `m=math.inf` bounds a fraction beta of them, and needs iid clusters.

    Let cluster j of J have $n_j$ losses, $c_j(q)$ of them above q. For m = 1 and `max_size` M, the limit is
    the least q with

        M + sum_j c_j(q) <= alpha (M + sum_j n_j)

    Args:
        losses: One loss for each held-out example, `(..., n)`. Other axes hold separate samples.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        clusters: A label of any kind for each loss, or "rows" for a padded `(clusters, members)` array.
        beta: The fraction of the next m losses that must stay under the limit.
        m: 1 or `math.inf`.
        max_size: A bound, known in advance, on the size of every cluster. With it, the result is for all
            losses pooled. Without, it is for a random loss of a random cluster.
        where: Marks the examples to use.
        upper: A known bound on the loss, which stands in when there are too few losses.

    Returns:
        The limit, shaped as `limit`'s. Axes that the labels do not cover hold separate samples.

    Examples:
        >>> lal.cluster_limit([1, 2, 9, 3, 4, 5], [0.5, 0.25], clusters=list("aaabcc")).tolist()
        [4.0, 9.0]

    References:
        - For m = 1: Angelopoulos et al. (2022), Conformal Risk Control. arXiv:2208.02814
        - The other proofs are ours, in docs/methods.md.
    """
    sample, grouping = bounds.as_clustered(losses, clusters, max_size, where=where, upper=upper)
    levels = ranks.as_levels(alpha, beta, m)
    limits = bounds.clustered_limits(sample, grouping, levels)
    grouping.warn_if_too_few(limits, levels)
    return limits
