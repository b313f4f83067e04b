"""How often intervals or label sets covered, and how large they were."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, ranks, results
from lal_jax._core.inputs import ArrayLike, LabelsLike
from lal_jax._core.ranks import Interval


@results.printable
class Summary(NamedTuple):
    """How often sets covered, and how large they were.

    Attributes:
        coverage: The share of examples that were covered.
        size: The mean width, or the mean number of labels.
    """

    coverage: jax.Array
    size: jax.Array


def summarize(
    y: ArrayLike,
    sets: Interval | ArrayLike,
    *,
    where: ArrayLike | None = None,
    classes: LabelsLike | None = None,
) -> Summary:
    """Judge intervals or label sets on new examples.

    Args:
        y: The truths, `(n,)`; for intervals, also `(n, outputs...)`.
        sets: What a rule's `predict` gave for them.
        where: Marks the examples to use.
        classes: The columns' classes, as scikit-learn's `classes_` lists them. By default, labels count from
            0.

    Returns:
        A `Summary`, with figures for each output and level.

    Examples:
        >>> [float(x) for x in lal.conformal.summarize([0, 1], [[True, True], [True, False]])]
        [0.5, 1.5]
    """
    given = list(sets) if isinstance(sets, Interval) else [sets]
    inputs.check_aligned({"y": y, "sets": given[0], "high": given[-1], "where": where})
    parts = [inputs.as_array(x, "sets") for x in given]
    if not isinstance(sets, Interval) and parts[0].ndim >= 2:
        y = inputs.as_class_indices(y, inputs.as_classes(classes, y, sets, "y"), parts[0].shape[1], "y")
    y = inputs.as_floats(y, "y")
    one_each = y.ndim == 1 or (y.ndim > 1 and isinstance(sets, Interval))
    if not one_each or y.size == 0 or parts[0].shape[: y.ndim] != y.shape:
        raise ValueError(f"y must be (n,) and sets (n, ...), not empty; got {y.shape} and {parts[0].shape}.")
    mask = inputs.as_mask(where, y.shape[:1])
    inputs.require_no_nan(y, "y", None if mask is None else inputs.with_trailing(mask, y.ndim - 1))
    if mask is not None:
        inputs.require(bool, "where must mark at least one example.", mask.any())
    if isinstance(sets, Interval):
        y, low, high = map(
            jnp.asarray, inputs.common_dtype(inputs.with_trailing(y, parts[0].ndim - y.ndim), *parts)
        )
        sizes = jnp.maximum(high - low, 0)
        covered = jnp.where(
            jnp.isnan(y) | jnp.isnan(sizes), jnp.nan, ((low <= y) & (y <= high)).astype(y.dtype)
        )
    elif parts[0].dtype == bool and parts[0].ndim >= 2:
        labels = ranks.as_indices(
            y if mask is None else jnp.where(mask, y, 0), "y", y.shape, parts[0].shape[1]
        )
        kept = jnp.asarray(parts[0], y.dtype)
        covered = jnp.where(
            inputs.with_trailing(labels >= 0, kept.ndim - 2), kept[jnp.arange(len(y)), labels], jnp.nan
        )
        sizes = kept.sum(axis=1)
    else:
        raise TypeError("sets must be an Interval, or booleans (n, classes, ...) from a rule's predict.")
    mask = None if mask is None else inputs.with_trailing(mask, sizes.ndim - 1)
    return Summary(_share(covered, mask), sizes.mean(axis=0, where=mask))


@jax.jit
def _share(covered: jax.Array, mask: jax.Array | None) -> jax.Array:
    """The mean of zeros, ones and NaN, rounded once, so that 54 of 60 equals 0.9."""
    used = jnp.broadcast_to(True if mask is None else mask, covered.shape)
    total = used.sum(axis=0)
    share = numerics.exact_ratio((used & (covered == 1)).sum(axis=0), total)
    is_unknown = (used & jnp.isnan(covered)).any(axis=0) | (total == 0)
    return jnp.where(is_unknown, jnp.nan, share).astype(covered.dtype)
