"""The limit for losses that come in clusters."""

from __future__ import annotations

import math

import jax

from lal_jax._core import guarantees
from lal_jax._core.inputs import ArrayLike


def cluster_limit(
    losses: ArrayLike,
    alpha: ArrayLike,
    *,
    clusters: ArrayLike,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    max_size: ArrayLike | None = None,
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
) -> jax.Array:
    """As `limit`, for losses that depend on each other within clusters, such as the tokens of a document.

    With m = 1 it bounds a random loss of a new exchangeable cluster. With `m=math.inf` it bounds a fraction
    beta of all future losses, for iid clusters. Clusters weigh alike. To weigh losses alike, pass `max_size`,
    a bound on the size of every cluster that is known in advance.

    `clusters` holds a label of any kind for each loss along the last axes, or is "rows" for a padded
    (clusters, members) array, whose real entries `where` marks. The other axes are a batch.

    >>> lal.cluster_limit([1, 2, 9, 3, 4, 5], [0.5, 0.25], clusters=list("aaabcc")).tolist()
    [4.0, 9.0]
    """
    sample, grouping = guarantees.as_clustered(losses, clusters, max_size, where=where, upper=upper)
    levels = guarantees.as_levels(alpha, beta, m)
    limits = guarantees.clustered_limits(sample, grouping, levels)
    guarantees.warn_if_too_few_clusters(limits, levels)
    return limits
