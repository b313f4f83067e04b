"""Limits on nonconformity scores, for all examples or for each group."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, order, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike, LabelsLike

_MOST_GROUPS = inputs.MOST["n_groups"]


def as_indices(value: object, name: str, shape: tuple[int, ...], count: int = _MOST_GROUPS) -> AnyArray:
    """Whole numbers from 0 to count - 1. A traced one that is not becomes -1."""
    array = inputs.as_array(inputs.as_categories(value, name) if _is_on_host(value) else value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, one for each example; got {array.shape}.")
    message = f"{name} must be whole numbers from 0 to {count - 1:,}, with no NaN; encode other values first."
    inputs.require(lambda x: inputs.is_label(x, count), message, array)
    if inputs.is_concrete(array):
        return np.asarray(array, np.int32)
    array = array.astype(int) if jnp.issubdtype(array.dtype, jnp.integer) else array.astype(float)
    return jnp.where(inputs.is_label(array, count), array, -1).astype(jnp.int32)


def _is_on_host(value: object) -> bool:
    return not any(isinstance(x, jax.Array) for x in jax.tree.leaves(value))


def thresholds(
    scores: jax.Array,
    levels: ranks.Levels,
    groups: LabelsLike | None,
    n_groups: int | None,
    weights: ArrayLike | None,
) -> tuple[Any, tuple[Any, ...] | None]:
    """The limit of scores (n, outputs...), and the groups' names if they are text.

    With groups it has one row for each, and a last row of inf for unseen ones. With weights it depends on the
    new input, so it is a dict of what that takes.
    """
    sample = ranks.Sample(scores if scores.ndim == 1 else jnp.moveaxis(scores, 0, -1))
    if groups is None and n_groups is not None:
        raise ValueError("n_groups has no use without groups. Pass each example's group too.")
    if weights is not None:
        if groups is not None or not inputs.is_concrete(levels.m) or np.any(levels.m != 1):
            raise ValueError(
                "weights go with neither groups, by_class nor m. The guarantee is for one new point."
            )
        weights = _as_weights(weights, scores.shape[:1])
        return ranks.weigh(sample, inputs.with_ndim(weights, scores.ndim), levels), None
    if groups is None:
        return ranks.limit_for_user(sample, levels), None
    groups, names = _numbered(groups)
    count = _MOST_GROUPS if n_groups is None else inputs.as_size(n_groups, "n_groups")
    groups = as_indices(groups, "groups", scores.shape[:1], count)
    if inputs.is_concrete(groups):
        sizes = np.bincount(groups, minlength=0 if n_groups is None else count)
    elif n_groups is None:
        raise TypeError("n_groups must be given when groups is traced, since it sets a shape.")
    else:
        sizes = jnp.bincount(groups, length=count)  # type: ignore[assignment]
    counts = inputs.with_trailing(sizes, len(levels.shape))
    k = ranks.limit_ranks(counts, levels, len(scores))
    ranks.warn_if_all_infinite(scores, k, counts, levels)
    return _take_in_groups(scores, groups, sizes, k), names


def _numbered(groups: LabelsLike) -> tuple[LabelsLike, tuple[Any, ...] | None]:
    if not inputs.is_text(groups, "groups"):
        return groups, None
    text = inputs.as_categories(groups, "groups")
    names = tuple(sorted(set(text.ravel().tolist()), key=str))
    return inputs.positions(text, names), names


def _as_weights(weights: ArrayLike, shape: tuple[int, ...]) -> AnyArray:
    array = inputs.as_array(weights, "weights")
    if array.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one for each example; got {array.shape}.")
    return array


def weighted_thresholds(
    threshold: Any, weights: ArrayLike | None, shape: tuple[int, ...]
) -> jax.Array | None:
    """Each new example's own threshold, as (examples' axes, outputs' axes, levels' axes), if it has one."""
    check_given_again(weights, isinstance(threshold, dict), "weights")
    if weights is None:
        return None
    limits = ranks.weighted_limits(threshold, _as_weights(weights, shape), "weights")
    outputs = threshold["losses"].ndim - 1
    return jnp.moveaxis(limits, list(range(outputs)), list(range(len(shape), len(shape) + outputs)))


@jax.jit
def _take_in_groups(scores: jax.Array, groups: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    if scores.ndim > 1:
        return jax.vmap(lambda column: _take_in_groups(column, groups, sizes, k), 1, 1)(scores)
    limits = (_by_masks if programs.is_spread(scores, groups) else _by_sorting)(scores, groups, sizes, k)
    limits = jnp.concatenate([limits, jnp.full((1, *k.shape[1:]), jnp.inf, limits.dtype)])
    return jnp.where((groups < 0).any(), jnp.nan, limits)


def _by_sorting(scores: jax.Array, groups: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    by_score = order.argsort(scores)
    ordered = jnp.pad(scores[by_score[order.argsort(groups[by_score])]], (0, 1))
    ends, sizes = (inputs.with_trailing(x.astype(int), k.ndim - 1) for x in (jnp.cumsum(sizes), sizes))
    limits = jnp.where(k > sizes, jnp.inf, ordered[ends - sizes + k - 1])
    return jnp.where((k < 1) | ((sizes > 0) & jnp.isnan(ordered[ends - 1])), jnp.nan, limits)


def _by_masks(scores: jax.Array, groups: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    """One group at a time, since a sort would gather sharded scores."""

    def one(group: jax.Array) -> jax.Array:
        count = inputs.with_trailing(sizes[group], k.ndim - 1)
        return ranks.take_ranks(ranks.Sample(scores, groups == group), k[group], count)

    return jax.lax.map(one, jnp.arange(len(sizes), dtype=groups.dtype))


def as_new_groups(groups: LabelsLike | None, rule: Any, shape: tuple[int, ...]) -> AnyArray | None:
    """Rows of the rule's threshold. Names that it has not seen get the last."""
    check_given_again(groups, rule.grouped, "groups")
    if groups is None:
        return None
    if names := rule.group_names:
        if inputs.is_text(groups, "groups"):
            found = inputs.positions(inputs.as_categories(groups, "groups"), names)
            groups = np.where(found < 0, len(rule.threshold) - 1, found)
        elif inputs.is_numerals(np.array(names)):  # a number then means the name, not its place
            numbers = inputs.as_array(groups, "groups")
            matches = numbers[..., None] == inputs.with_ndim(np.array(names, float), numbers.ndim + 1)
            groups = jnp.where(matches.any(axis=-1), matches.argmax(axis=-1), len(rule.threshold) - 1)
    return as_indices(groups, "groups", shape)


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


def shown(threshold: object) -> Any:
    return "set by each new input's weight" if isinstance(threshold, dict) else threshold
