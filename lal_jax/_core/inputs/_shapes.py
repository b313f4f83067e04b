"""Line arrays and masks up with each other."""

from __future__ import annotations

import math
from typing import cast

import jax.numpy as jnp
import numpy as np

from lal_jax._core.inputs._arrays import as_array
from lal_jax._core.inputs._checks import is_concrete
from lal_jax._core.inputs._sizes import as_size
from lal_jax._core.inputs._types import AnyArray, ArrayLike, Axis, SameArray


def as_mask(where: ArrayLike | None, shape: tuple[int, ...], name: str = "where") -> AnyArray | None:
    """A boolean array with as many axes as `shape`, each of that length or of length 1.

    A traced mask with values other than 0 and 1 marks nothing.
    """
    if where is None:
        return None
    mask = as_array(where, name)
    check_broadcasts_to(mask, shape, name)
    if mask.dtype != bool:
        valid = is_zero_or_one(mask)
        if is_concrete(valid) and not valid:
            raise ValueError(
                f"A mask must hold booleans, or 0 and 1, and {name} does not. It takes no weights or indices."
            )
        mask = (mask == 1) & valid
    return with_ndim(mask, len(shape))


def is_zero_or_one(mask: AnyArray) -> AnyArray:
    return ((mask == 0) | (mask == 1)).all()


def both_masks(first: AnyArray | None, second: AnyArray | None) -> AnyArray | None:
    return second if first is None else first if second is None else first & second


def check_broadcasts_to(array: AnyArray, shape: tuple[int, ...], name: str) -> None:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape}.")


def with_ndim(array: SameArray, ndim: int) -> SameArray:
    """Add leading axes, so that broadcasting needs no rank promotion."""
    return (
        array
        if array.ndim == ndim
        else cast(SameArray, array.reshape((1,) * (ndim - array.ndim) + array.shape))
    )


def with_trailing(array: SameArray, count: int) -> SameArray:
    """Add trailing axes, to line a batch up with the levels that follow it."""
    return cast(SameArray, array.reshape(array.shape + (1,) * count)) if count else array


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


def as_axes(axis: Axis, shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """The axes that hold examples, counted from 0. None stands for all."""
    given = range(len(shape)) if axis is None else axis if isinstance(axis, tuple | list) else (axis,)
    axes = [as_size(one, "axis", minimum=-len(shape)) for one in given]
    if any(one >= len(shape) for one in axes):
        raise ValueError(f"axis {axis} is out of range for {name} of shape {shape}.")
    if not axes or len({one % len(shape) for one in axes}) < len(axes):
        raise ValueError(f"axis must name at least one axis, and none twice; got {axis}.")
    return tuple(sorted(one % len(shape) for one in axes))


def examples_last(array: AnyArray, axes: tuple[int, ...], shape: tuple[int, ...]) -> AnyArray:
    """Merge these axes into a last one. The array has as many axes as `shape`, and broadcasts to it."""
    if axes == (len(shape) - 1,):
        return array
    xp = np if isinstance(array, np.ndarray) else jnp
    others = [i for i in range(len(shape)) if i not in axes]
    full = xp.broadcast_to(array, [shape[i] if i in axes else n for i, n in enumerate(array.shape)])
    return full.transpose(*others, *axes).reshape(
        *(array.shape[i] for i in others), math.prod(shape[i] for i in axes)
    )
