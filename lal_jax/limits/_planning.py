"""What a sample size allows, before any loss is seen."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs
from lal_jax._core.inputs import AnyArray, ArrayLike


def rank(n: ArrayLike, alpha: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> AnyArray:
    """k*: the k*-th smallest of n losses is the limit. n + 1 means that no finite limit exists.

    The arguments broadcast. Concrete ones give the exact rank, as an `int` or a NumPy array. Traced ones
    give a JAX array, in which 0 marks an invalid level, since an integer cannot be NaN.

    >>> lal.rank(149, 0.18)
    123
    """
    n, levels = _as_counts(n, "n"), guarantees.as_levels(alpha, beta, m)
    inputs.broadcast_shape(n=n, alpha=levels.alpha, beta=levels.beta, m=levels.m)
    return _unwrap(guarantees.limit_ranks(n, levels))


def miscoverage(n: ArrayLike, rank: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> AnyArray:
    """a(k): the chance that fewer than a fraction beta of m new losses stay under the k-th smallest of n.

    Exact for exchangeable losses without ties, and an upper bound with ties. The arguments broadcast.

    >>> round(lal.miscoverage(18, 18, m=4) * 11, 12)
    2.0
    """
    n, k, (beta, m) = _as_counts(n, "n"), _as_counts(rank, "rank"), guarantees.as_future(beta, m)
    ndim = len(inputs.broadcast_shape(n=n, rank=k, beta=beta, m=m))
    n, k = inputs.with_ndim(n, ndim), inputs.with_ndim(k, ndim)
    inputs.require(lambda k, n: (k >= 1) & (k <= n + 1), "rank must lie in 1..n + 1.", k, n)
    value = guarantees.miscoverage_at(n, k, beta, m)
    return (
        _unwrap(value)
        if inputs.is_concrete(n, k, beta, m)
        else jnp.where((k >= 1) & (k <= n + 1), value, jnp.nan)
    )


def min_calibration_size(
    alpha: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1, discard: int = 0
) -> AnyArray:
    """The fewest losses that give a finite limit which ignores the `discard` largest of them.

    The levels broadcast, and the result has the same types as `rank`.

    >>> lal.min_calibration_size(0.05, beta=0.95, m=math.inf)
    59
    """
    levels = guarantees.as_levels(alpha, beta, m)
    return _unwrap(guarantees.calibration_sizes(levels, inputs.as_size(discard, "discard", minimum=0)))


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
