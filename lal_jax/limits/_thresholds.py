"""The last rank whose limit is at most a threshold. Rounding must not part a loss from an equal one."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, order, programs, ranks
from lal_jax._core.inputs import AnyArray, Axis


def last_rank_within(
    exact: AnyArray, axis: Axis, sample: ranks.Sample, threshold: AnyArray, counts: AnyArray
) -> AnyArray:
    """-1 where NaN leaves it open. `exact` has the sample's losses as they were given."""
    below = inputs.as_floats(threshold, "threshold", rounding="down")
    if exact.dtype == sample.losses.dtype:
        return _on_device(sample, below, counts)
    exact = inputs.examples_last(exact, inputs.as_axes(axis, exact.shape, "losses"), exact.shape)
    # A device's floats need no host: a loss that was rounded up is at most one just when the loss itself is.
    can_read = inputs.is_concrete(sample, threshold) and not (
        _is_float(threshold) and programs.stays_on_device(threshold)
    )
    if isinstance(exact, np.ndarray) and can_read:
        return _on_host(exact, sample.mask, np.asarray(threshold), counts)
    if exact.dtype.kind not in "iu" or exact.dtype.itemsize != sample.losses.dtype.itemsize:
        return _on_device(sample, below, counts)
    return _on_device(sample, below, counts, (exact, _floors(threshold, below, exact.dtype)))


def _is_float(array: AnyArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _floors(threshold: AnyArray, below: AnyArray, dtype: np.dtype) -> AnyArray:
    """The largest such integer that is at most each threshold. It means nothing where there is none.

    `below` has the thresholds as floats, rounded down.
    """
    xp, largest = programs.array_module(threshold), np.iinfo(dtype).max
    with np.errstate(invalid="ignore"):
        floors = (xp.floor(threshold) if _is_float(threshold) else threshold).astype(dtype)
    return xp.where(below >= float(largest + 1), dtype.type(largest), floors)


@jax.jit
def _on_device(
    sample: ranks.Sample,
    threshold: jax.Array,
    counts: jax.Array,
    integers: tuple[jax.Array, jax.Array] | None = None,
) -> jax.Array:
    """`integers` are the losses and the thresholds' floors, if a float cannot hold them."""
    dtype = jnp.promote_types(sample.losses.dtype, threshold.dtype)
    losses = sample.filled().astype(dtype)
    shape = losses.shape[:-1] + threshold.shape
    if integers is None:
        k = order.count_at_most(losses, threshold.astype(dtype).ravel()).reshape(shape)
    else:
        k = _count_integers_at_most(*integers, sample.used(), threshold).reshape(shape)
        k = jnp.minimum(k, counts.astype(k.dtype))  # masked losses tie with the largest integer
    threshold = inputs.with_ndim(threshold, k.ndim)
    has_nan = inputs.with_trailing(jnp.isnan(losses).any(axis=-1), k.ndim - losses.ndim + 1)
    return jnp.where(has_nan | jnp.isnan(threshold), -1, jnp.where(threshold == jnp.inf, counts + 1, k))


def _count_integers_at_most(
    losses: jax.Array, floors: jax.Array, used: jax.typing.ArrayLike, threshold: jax.Array
) -> jax.Array:
    info, signed = jnp.iinfo(losses.dtype), jnp.iinfo(f"int{8 * losses.dtype.itemsize}")
    losses = jnp.where(used, losses, losses.dtype.type(info.max))
    if info.min == 0:  # only signed integers can be sorted
        losses, floors = (x.astype(signed.dtype) ^ signed.min for x in (losses, floors))
    is_below_all = inputs.with_ndim(threshold.ravel() < float(info.min), losses.ndim)
    return jnp.where(is_below_all, 0, order.count_at_most(losses, floors.ravel()))


def _on_host(losses: np.ndarray, mask: AnyArray | None, threshold: np.ndarray, counts: AnyArray) -> AnyArray:
    """NumPy would compare an integer with another type as float64, which holds 53 of its bits."""
    with jax.enable_x64(True):
        below = inputs.as_floats(threshold, "threshold", rounding="down")
    if losses.dtype.kind in "iu":
        info = np.iinfo(losses.dtype)
        k = _search(losses, mask, losses.dtype.type(info.max), _floors(threshold, below, losses.dtype))
        k = np.where(below < float(info.min), 0, np.minimum(k, counts))
    else:
        k = _search(losses, mask, np.inf, threshold if _is_float(threshold) else below)
    return np.where(threshold == np.inf, counts + 1, k)


def _search(losses: np.ndarray, mask: AnyArray | None, largest: float, ends: AnyArray) -> np.ndarray:
    """How many of each row are at most each end, with masked losses as the `largest`."""
    ordered = np.sort(losses if mask is None else np.where(mask, losses, largest))
    search = np.vectorize(lambda row: row.searchsorted(ends.ravel(), "right"), [int], signature="(n)->(l)")
    return search(ordered).reshape(losses.shape[:-1] + ends.shape)
