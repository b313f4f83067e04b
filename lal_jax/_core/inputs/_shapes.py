"""Line arrays and masks up with each other."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from lal_jax._core.inputs._arrays import AnyArray, ArrayLike, as_array, is_concrete


def as_mask(where: ArrayLike | None, shape: tuple[int, ...], name: str = "where") -> AnyArray | None:
    """A boolean array with as many axes as `shape`, each of that length or of length 1."""
    if where is None:
        return None
    mask = as_array(where, name)
    if mask.dtype != bool:
        raise TypeError(f"{name} must be boolean, but its dtype is {mask.dtype}. Pass {name} != 0.")
    check_broadcasts_to(mask, shape, name)
    return with_ndim(mask, len(shape))


def check_broadcasts_to(array: AnyArray, shape: tuple[int, ...], name: str) -> None:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape}.")


def with_ndim(array: AnyArray, ndim: int) -> AnyArray:
    """Add leading axes, so that broadcasting needs no rank promotion."""
    return array if array.ndim == ndim else array.reshape((1,) * (ndim - array.ndim) + array.shape)


def with_trailing(array: AnyArray, count: int) -> AnyArray:
    """Add trailing axes, to line a batch up with the levels that follow it."""
    return array.reshape(array.shape + (1,) * count) if count else array


def zero_masked(array: AnyArray, mask: AnyArray | None) -> AnyArray:
    """Clear what a mask leaves out of host data, so that it cannot even overflow."""
    if mask is None or not isinstance(array, np.ndarray) or not is_concrete(mask):
        return array
    return np.where(mask, array, array.dtype.type(0))


def broadcast_shape(**arrays: AnyArray) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"These shapes must broadcast with each other: {shapes}.") from None


def move_axis_last(array: AnyArray, axis: int) -> AnyArray:
    return (np if isinstance(array, np.ndarray) else jnp).moveaxis(array, axis, -1)
