"""Groups of examples, which each get a limit of their own."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, order, programs
from lal_jax._core.inputs import AnyArray, LabelsLike

_MOST_GROUPS = inputs.MOST["n_groups"]


class Groups(NamedTuple):
    """Each example's group, and 0, 1, ... up to the last group. A traced label that is invalid is -1."""

    labels: AnyArray
    numbers: AnyArray

    def totals(self, values: AnyArray) -> AnyArray:
        """Sums of (..., n), as (..., groups). They are concrete where they can be."""
        batch, count = values.shape[:-1], len(self.numbers)
        if not inputs.is_concrete(self.labels, values) or programs.stays_on_device(self.labels, values):
            return jnp.zeros((*batch, count), values.dtype).at[..., self.labels].add(values)
        labels, rows = np.asarray(self.labels), np.asarray(values)
        sums = [np.bincount(labels, rows[index], count) for index in np.ndindex(*batch)]
        return np.array(sums, values.dtype).reshape(*batch, count)

    def sizes(self, mask: AnyArray | None, ndim: int) -> AnyArray:
        if mask is None and isinstance(self.labels, np.ndarray):
            return inputs.with_ndim(np.bincount(self.labels, minlength=len(self.numbers)), ndim)
        mask = np.ones((1,) * ndim, bool) if mask is None else inputs.fetched(mask)
        shape = *mask.shape[:-1], len(self.labels)
        return self.totals(programs.array_module(mask).broadcast_to(mask, shape).astype(np.int32))


def as_groups(
    groups: LabelsLike | None, n_groups: int | None, shape: tuple[int, ...], used: AnyArray | None = None
) -> Groups | None:
    """Labels in the examples' `shape`, flattened. An example that is not `used` may have an invalid one."""
    if groups is None:
        if n_groups is not None:
            raise ValueError("n_groups has no use without groups. Pass each example's group too.")
        return None
    count = _MOST_GROUPS if n_groups is None else inputs.as_size(n_groups, "n_groups")
    if names := group_names(groups):
        groups = inputs.positions(inputs.as_categories(groups, "groups"), names)
    labels = as_indices(groups, "groups", shape, count, used).ravel()
    labels = np.asarray(labels) if inputs.is_concrete(labels) else labels  # the groups' sizes set their ranks
    if n_groups is None:
        if not inputs.is_concrete(labels):
            raise TypeError("n_groups must be given when groups is traced, since it sets a shape.")
        count = int(labels.max(initial=-1)) + 1
    return Groups(labels, np.arange(count, dtype=np.int32))


def group_names(groups: LabelsLike | None) -> tuple[Any, ...] | None:
    """Text labels, in the order of their limits."""
    if groups is None or not inputs.is_text(groups, "groups"):
        return None
    return tuple(sorted(set(inputs.as_categories(groups, "groups").ravel().tolist()), key=str))


def as_indices(
    value: object, name: str, shape: tuple[int, ...], count: int = _MOST_GROUPS, used: AnyArray | None = None
) -> AnyArray:
    """Whole numbers from 0 to count - 1. A traced one that is not becomes -1, and an unused one 0."""
    is_on_host = not any(isinstance(x, jax.Array) for x in jax.tree.leaves(value))
    array = inputs.as_array(inputs.as_categories(value, name) if is_on_host else value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, one for each example; got {array.shape}.")
    if used is not None and not _are_labels(array, count):
        array, used = inputs.fetched(array), inputs.fetched(used)
        xp = programs.array_module(array, used)
        array = xp.where(xp.broadcast_to(used, array.size).reshape(shape), array, xp.zeros_like(array))
    message = f"{name} must be whole numbers from 0 to {count - 1:,}, with no NaN; encode other values first."
    inputs.require(lambda x: inputs.is_label(x, count), message, array)
    if isinstance(array := inputs.fetched(array), np.ndarray):
        return np.asarray(array, np.int32)
    array = array.astype(int) if jnp.issubdtype(array.dtype, jnp.integer) else array.astype(float)
    return jnp.where(inputs.is_label(array, count), array, -1).astype(jnp.int32)


@inputs.when_concrete
def _are_labels(array: AnyArray, count: int) -> bool:
    return bool(np.all(inputs.is_label(np.asarray(array), count)))


@jax.jit
def order_statistics_in_groups(
    losses: jax.Array, used: jax.Array, groups: Groups, sizes: jax.Array, k: jax.Array
) -> jax.Array:
    """As `order.order_statistics`, for ranks (..., groups, L) and sizes (..., groups, 1)."""
    labels = jnp.broadcast_to(
        jnp.where(used, inputs.with_ndim(groups.labels, losses.ndim), len(groups.numbers)), losses.shape
    )
    take = _by_masks if programs.is_spread(losses, groups.labels) else _by_sorting
    for _ in range(losses.ndim - 1):
        take = jax.vmap(take)
    return jnp.where((groups.labels < 0).any(), jnp.nan, take(losses, labels, sizes.astype(int), k))


def _by_sorting(losses: jax.Array, labels: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    by_loss = order.argsort(losses)
    ordered = jnp.pad(losses[by_loss[order.argsort(labels[by_loss])]], (0, 1))
    ends = jnp.cumsum(sizes, axis=0)
    values = jnp.where(sizes > 0, ordered[ends - sizes + jnp.clip(k.astype(int), 1, sizes) - 1], jnp.inf)
    return jnp.where((sizes > 0) & jnp.isnan(ordered[ends - 1]), jnp.nan, values)


def _by_masks(losses: jax.Array, labels: jax.Array, sizes: jax.Array, k: jax.Array) -> jax.Array:
    """One group at a time, since a sort would gather sharded losses."""
    return jax.lax.map(
        lambda group: order.order_statistics(jnp.where(labels == group, losses, jnp.inf), k[group]),
        jnp.arange(len(sizes), dtype=labels.dtype),
    )
