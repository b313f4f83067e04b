"""Limits on nonconformity scores, for all examples or for each group."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, native, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike, LabelsLike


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
    grouping = ranks.as_groups(groups, n_groups, scores.shape[:1])
    if weights is not None:
        if groups is not None:
            raise ValueError("weights cannot go with a guarantee for each of several groups or classes.")
        if not inputs.is_concrete(levels.m) or np.any(levels.m != 1):
            raise ValueError("weights cannot go with m. The guarantee is for one new point.")
        weights = _as_weights(weights, scores.shape[:1])
        return ranks.weigh(sample, inputs.with_ndim(weights, scores.ndim), levels), None
    if grouping is None:
        return ranks.limit_for_user(sample, levels), None
    limits = ranks.limit_for_user(sample._replace(groups=grouping), levels)
    return _by_group(limits, grouping.labels, axis=scores.ndim - 1), ranks.group_names(groups)


@native.on_host_or_jit
def _by_group(limits: jax.Array, labels: jax.Array, *, axis: int) -> jax.Array:
    xp = programs.array_module(limits, labels)
    rows = xp.moveaxis(limits, axis, 0)
    rows = xp.concatenate([rows, xp.full((1, *rows.shape[1:]), np.inf, rows.dtype)])
    return xp.where((labels < 0).any(), np.nan, rows)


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
    return ranks.as_indices(groups, "groups", shape)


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
