"""Limits on nonconformity scores, for all examples or for each group."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import guarantees, inputs, order
from lal_jax._core.inputs import AnyArray, ArrayLike

_MOST_GROUPS = 10**7


def as_indices(value: ArrayLike, name: str, shape: tuple[int, ...], count: int = _MOST_GROUPS) -> AnyArray:
    """Whole numbers from 0 to count - 1. A traced one that is not becomes -1."""
    array = inputs.as_array(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, one for each example; got {array.shape}.")
    message = f"{name} must be whole numbers from 0 to {count - 1:,}, with no NaN; encode other values first."
    inputs.require(lambda x: inputs.is_label(x, count), message, array)
    if inputs.is_concrete(array):
        return np.asarray(array, np.int32)
    array = array.astype(int) if jnp.issubdtype(array.dtype, jnp.integer) else array.astype(float)
    return jnp.where(inputs.is_label(array, count), array, -1).astype(jnp.int32)


def thresholds(
    scores: jax.Array, levels: guarantees.Levels, groups: ArrayLike | None, n_groups: int | None
) -> jax.Array:
    """The limit of scores (n,). With groups, one row for each, and a last row of inf for unseen ones."""
    if groups is None:
        if n_groups is not None:
            raise ValueError("n_groups has no use without groups. Pass each example's group too.")
        return guarantees.limit_of(guarantees.Sample(scores), levels)
    count = _MOST_GROUPS if n_groups is None else inputs.as_size(n_groups, "n_groups")
    groups = as_indices(groups, "groups", scores.shape, count)
    if inputs.is_concrete(groups):
        sizes = np.bincount(groups, minlength=0 if n_groups is None else count)
    elif n_groups is None:
        raise TypeError("n_groups must be given when groups is traced, since it sets a shape.")
    else:
        sizes = jnp.bincount(groups, length=count)  # type: ignore[assignment]
    k = guarantees.limit_ranks(inputs.with_trailing(sizes, len(levels.shape)), levels, len(scores))
    return _take_in_groups(scores, groups, sizes, k)


@jax.jit
def _take_in_groups(scores: jax.Array, groups: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    by_score = order.argsort(scores)
    ordered = jnp.pad(scores[by_score[order.argsort(groups[by_score])]], (0, 1))
    ends, sizes = (inputs.with_trailing(x.astype(int), k.ndim - 1) for x in (jnp.cumsum(sizes), sizes))
    limits = jnp.where(k > sizes, jnp.inf, ordered[ends - sizes + k - 1])
    limits = jnp.where((k < 1) | ((sizes > 0) & jnp.isnan(ordered[ends - 1])), jnp.nan, limits)
    limits = jnp.concatenate([limits, jnp.full((1, *k.shape[1:]), jnp.inf, limits.dtype)])
    return jnp.where((groups < 0).any(), jnp.nan, limits)


def as_new_groups(groups: ArrayLike | None, grouped: bool, shape: tuple[int, ...]) -> AnyArray | None:
    check_given_again(groups, grouped, "groups")
    return None if groups is None else as_indices(groups, "groups", shape)


def check_given_again(value: object, calibrated_with: bool, name: str) -> None:
    if (value is not None) != calibrated_with:
        state = "was calibrated with" if calibrated_with else "was not calibrated with"
        raise ValueError(
            f"This rule {state} {name}. Pass {name} both when fitting and predicting, or in neither."
        )


def look_up(threshold: jax.Array, groups: jax.Array | None, ndim: int) -> jax.Array:
    """Each new example's threshold, as (examples' axes, levels' axes)."""
    if groups is None:
        return inputs.with_ndim(threshold, ndim + threshold.ndim)
    rows = threshold[jnp.minimum(groups, len(threshold) - 1)]
    return jnp.where(inputs.with_trailing(groups >= 0, threshold.ndim - 1), rows, jnp.nan)
