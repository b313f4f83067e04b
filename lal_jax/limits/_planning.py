"""What a sample size allows, before any loss is seen."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike


def rank(n: ArrayLike, alpha: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> AnyArray:
    """Which of n losses, counted from the smallest, is the limit.

    It is the least k with $a(k) <= alpha$, where $a$ is `miscoverage`. For m = 1 that is
    $ceil((n + 1)(1 - alpha))$.

    Args:
        n: The number of held-out losses. It can be an argument of a `jit` only if m is 1.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.

    Returns:
        An `int`, or an array if an argument is one. n + 1 means that no finite limit exists. Under `jit`, 0
        marks an invalid level.

    Examples:
        >>> lal.rank(149, 0.18)
        123

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation, Theorem 1.
        arXiv:2206.10982
    """
    inputs.check_aligned({"n": n, "alpha": alpha, "beta": beta, "m": m}, {})
    n, levels = _as_counts(n, "n"), ranks.as_levels(alpha, beta, m)
    inputs.broadcast_shape(n=n, alpha=levels.alpha, beta=levels.beta, m=levels.m)
    return _unwrap(ranks.limit_ranks(n, levels))


def miscoverage(n: ArrayLike, rank: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> AnyArray:
    """The chance that the limit of this rank fails: the alpha that it really has.

    It is exact for exchangeable losses without ties, and an upper bound with ties.

    For rank k, with $i = ceil(beta m)$ and binomial coefficients $C$,

        a(k) = sum_{j=k}^n C(j + i - 1, j) C(n - j + m - i, n - j) / C(n + m, n)

    As m grows, this tends to $P(Binomial(n, beta) >= k)$.

    Args:
        n: The number of held-out losses.
        rank: Which loss is the limit, from 1 to n + 1.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.

    Returns:
        A probability, or an array if an argument is one.

    Examples:
        >>> round(lal.miscoverage(18, 18, m=4) * 11, 12)
        2.0

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation, Theorems 1 and
        2. arXiv:2206.10982
    """
    inputs.check_aligned({"n": n, "rank": rank, "beta": beta, "m": m}, {})
    n, k, (beta, m) = _as_counts(n, "n"), _as_counts(rank, "rank"), ranks.as_future(beta, m)
    ndim = len(inputs.broadcast_shape(n=n, rank=k, beta=beta, m=m))
    n, k = inputs.with_ndim(n, ndim), inputs.with_ndim(k, ndim)
    inputs.require(lambda k, n: (k >= 1) & (k <= n + 1), "rank must lie in 1..n + 1.", k, n)
    value = ranks.miscoverage_at(n, k, beta, m)
    return _unwrap(programs.array_module(value).where((k >= 1) & (k <= n + 1), value, np.nan))


def min_calibration_size(
    alpha: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1, discard: int = 0
) -> AnyArray:
    """The fewest held-out losses that give a finite limit.

    It is the least n with $a(n - discard) <= alpha$, where $a$ is `miscoverage`. For m = 1 and nothing
    discarded, that is $ceil(1 / alpha) - 1$.

    Args:
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        discard: How many of the largest losses the limit must lie below, so that outliers cannot set it.

    Returns:
        An `int`, or an array if a level is one.

    Examples:
        >>> lal.min_calibration_size(0.05, beta=0.95, m=math.inf)
        59

    References:
        Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation, Theorem 1.
        arXiv:2206.10982
    """
    levels = ranks.as_levels(alpha, beta, m)
    return _unwrap(ranks.calibration_sizes(levels, inputs.as_size(discard, "discard", minimum=0)))


def _as_counts(value: ArrayLike, name: str) -> AnyArray:
    counts = inputs.as_array(value, name)
    if not inputs.is_concrete(counts):
        if not jnp.issubdtype(counts.dtype, jnp.integer):
            raise TypeError(f"A traced {name} must have an integer dtype, got {counts.dtype}.")
        return counts
    message = f"{name} must be a whole number from 0 up. Check the order of the arguments."
    inputs.require(lambda x: np.isfinite(x) & (x >= 0) & (np.floor(x) == x), message, counts)
    return np.asarray(counts, np.int64)


def _unwrap(result: AnyArray) -> AnyArray:
    return result.item() if isinstance(result, np.ndarray) and result.ndim == 0 else result
