"""Size a trial before any data are seen.

n1 and n2 are the sizes of the test set and of the prospective sample. The null says that the true error is
at least the test set's estimate plus k standard errors. All arguments broadcast.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr

from lal_jax._core import inputs, numerics
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax.trial._distribution import cdf_of, quantile_of
from lal_jax.trial._numbers import as_number, elementwise

LARGEST_N2 = 2**24  # float32 holds every whole number up to here
_LARGEST_K = 100.0


def critical_value(n1: ArrayLike, n2: ArrayLike, k: ArrayLike, alpha: ArrayLike) -> jax.Array:
    """The value that the statistic must fall below to confirm the claim.

    Args:
        n1: The size of the test set.
        n2: The number of new points.
        k: How many standard errors the claimed bound lies beyond the test set's estimate.
        alpha: The chance of confirming the claim, given that it is false.

    Returns:
        One for each combination of the arguments, which broadcast.

    Examples:
        >>> f"{lal.trial.critical_value(150, 399, 1.5, 0.05):.4f}"
        '-1.1559'
    """
    return elementwise(_critical_value, n1=n1, n2=n2, k=k, alpha=alpha)


def power(n1: ArrayLike, n2: ArrayLike, k: ArrayLike, alpha: ArrayLike) -> jax.Array:
    """The chance of confirming the claim, given that it is true.

    It is `cdf` at the `critical_value`, for a false null.

    Args:
        n1: The size of the test set.
        n2: The number of new points.
        k: How many standard errors the claimed bound lies beyond the test set's estimate.
        alpha: The chance of confirming the claim, given that it is false.

    Returns:
        A probability for each combination of the arguments, which broadcast.

    References:
        Drysdale (2020), Running a statistical trial for a machine learning regression model.
    """
    return elementwise(_power, n1=n1, n2=n2, k=k, alpha=alpha)


def outcomes(n1: ArrayLike, n2: ArrayLike, k: ArrayLike, alpha: ArrayLike) -> jax.Array:
    """The probabilities of a trial's four outcomes.

    Args:
        n1: The size of the test set.
        n2: The number of new points.
        k: How many standard errors the claimed bound lies beyond the test set's estimate.
        alpha: The chance of confirming the claim, given that it is false.

    Returns:
        `(..., 2, 2)`. Rows: confirmed, not confirmed. Columns: the claim is false, it is true.
    """
    return elementwise(_outcomes, n1=n1, n2=n2, k=k, alpha=alpha)


def sample_size(n1: ArrayLike, k: ArrayLike, alpha: ArrayLike, power: ArrayLike) -> int | AnyArray:
    """The least n2 that reaches the power, up to 2^24.

    Args:
        n1: The size of the test set.
        k: How many standard errors the claimed bound lies beyond the test set's estimate.
        alpha: The chance of confirming the claim, given that it is false.
        power: The chance of confirming it, given that it is true.

    Returns:
        An `int`, or an array if an argument is one. Under `jit`, 0 marks an invalid or unreachable request.

    Examples:
        >>> lal.trial.sample_size(150, 1.5, 0.05, 0.8)
        399
    """
    check_order(alpha, power)
    sizes = elementwise(_sample_size, n1=n1, k=k, alpha=alpha, power=power)
    if not inputs.is_concrete(sizes):
        return jnp.where(jnp.isfinite(sizes), sizes, 0).astype(int)
    if np.isinf(sizes).any():
        raise ValueError(
            f"power cannot be reached with n2 up to {LARGEST_N2:,}. Lower it, or raise k or alpha."
        )
    return int(sizes) if sizes.ndim == 0 else np.asarray(sizes, np.int64)


def required_k(n1: ArrayLike, n2: ArrayLike, alpha: ArrayLike, power: ArrayLike) -> jax.Array:
    """The least k, from 0 to 100, that reaches the power.

    Args:
        n1: The size of the test set.
        n2: The number of new points.
        alpha: The chance of confirming the claim, given that it is false.
        power: The chance of confirming it, given that it is true.

    Returns:
        One for each combination of the arguments, which broadcast.
    """
    check_order(alpha, power)
    k = elementwise(_required_k, n1=n1, n2=n2, alpha=alpha, power=power)
    if inputs.is_concrete(k) and np.isnan(k).any():
        raise ValueError(
            f"power cannot be reached with k up to {_LARGEST_K:g}. Lower it, or raise n2 or alpha."
        )
    return k


def check_order(alpha: ArrayLike, power: ArrayLike) -> None:
    alpha, power = as_number(alpha, "alpha"), as_number(power, "power")
    inputs.broadcast_shape(alpha=alpha, power=power)
    inputs.require(
        np.less, "alpha must be below power, as 0.05 is below 0.8. Are they swapped?", alpha, power
    )


def _critical_value(n1: jax.Array, n2: jax.Array, k: jax.Array, alpha: jax.Array) -> jax.Array:
    return quantile_of(True, alpha, n1, n2, k)


def _power(n1: jax.Array, n2: jax.Array, k: jax.Array, alpha: jax.Array) -> jax.Array:
    return cdf_of(False, _critical_value(n1, n2, k, alpha), n1, n2, k)


def _outcomes(n1: jax.Array, n2: jax.Array, k: jax.Array, alpha: jax.Array) -> jax.Array:
    reject = jnp.stack([alpha, _power(n1, n2, k, alpha)])
    return jnp.stack([reject, 1 - reject]) * ndtr(jnp.stack([-k, k]))[None]


def _sample_size(n1: jax.Array, k: jax.Array, alpha: jax.Array, power: jax.Array) -> jax.Array:
    size = least_whole(lambda n2: (n2 >= 1) & (_power(n1, jnp.maximum(n2, 1), k, alpha) >= power), k.dtype)
    return jnp.where(size < LARGEST_N2, size, jnp.inf)


def _required_k(n1: jax.Array, n2: jax.Array, alpha: jax.Array, power: jax.Array) -> jax.Array:
    zero = jnp.zeros_like(power)

    def excess(k: jax.Array) -> jax.Array:
        return _power(n1, n2, k, alpha) - power

    k = numerics.implicit_root(excess, numerics.bisect(excess, zero, zero + _LARGEST_K))
    return jnp.where(k < _LARGEST_K, jnp.where(k < 1e-6, 0, k), jnp.nan)


def least_whole(holds: Callable[[jax.Array], jax.Array], dtype: np.dtype) -> jax.Array:
    """The least whole number for which a monotone test holds, or else 2^24."""

    def grow(failing: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(holds(failing + step), failing, failing + step), None

    steps = jnp.array([2**bit for bit in range(23, -1, -1)], dtype)
    least = lax.scan(grow, jnp.full((), -1, dtype), steps)[0] + 1
    return jnp.where(least < LARGEST_N2 - 1, least, LARGEST_N2)
