"""Floats of the working precision, rounded toward the safe side."""

from __future__ import annotations

from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np

from lal_jax._core.inputs._arrays import AnyArray, ArrayLike, as_array, default_float
from lal_jax._core.inputs._warnings import warn

Rounding: TypeAlias = Literal["nearest", "up", "down"]


def as_floats(value: ArrayLike, name: str, *, rounding: Rounding = "nearest") -> AnyArray:
    """An array of float32, or of float64 in x64 mode. `rounding` is the safe side for this argument."""
    array = as_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.dtype(np.float32) if array.dtype.itemsize <= 4 else default_float()
    else:
        dtype = default_float()
    if array.dtype == dtype:
        return array
    if isinstance(array, np.ndarray):
        return _narrow_on_host(array, dtype, name, rounding)
    converted = array.astype(dtype)
    if rounding == "nearest" or not jnp.issubdtype(array.dtype, jnp.integer):
        return converted
    back = converted.astype(array.dtype)
    wrong_side, toward = (back < array, jnp.inf) if rounding == "up" else (back > array, -jnp.inf)
    return jnp.where(wrong_side, jnp.nextafter(converted, toward), converted)


def _narrow_on_host(array: np.ndarray, dtype: np.dtype, name: str, rounding: Rounding) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        narrow = array.astype(dtype)
        if np.isinf(narrow).any() and (overflowed := np.isinf(narrow) & np.isfinite(array)).any():
            raise ValueError(
                f"{name} holds {array[overflowed].flat[0]:g}, which overflows {dtype}. "
                "Rescale it, or set JAX_ENABLE_X64=1."
            )
        if rounding == "nearest":
            _warn_if_merged(array, narrow, name)
        if rounding == "nearest" or array.dtype.itemsize < 4:
            return narrow
        sign = 1 if rounding == "up" else -1
        back = narrow.astype(array.dtype)
        wrong_side = back < array if rounding == "up" else back > array
        narrow = np.where(wrong_side, np.nextafter(narrow, dtype.type(sign * np.inf)), narrow)
        # XLA flushes subnormal numbers to zero, which would undo the rounding.
        tiny = np.finfo(dtype).tiny
        return np.where((sign * narrow > 0) & (sign * narrow < tiny), sign * tiny, narrow)


def _warn_if_merged(array: np.ndarray, narrow: np.ndarray, name: str) -> None:
    """A column far from the origin, such as time stamps, can lose all its detail to rounding."""
    if array.ndim == 0 or len(array) < 2 or array.dtype.itemsize <= narrow.dtype.itemsize:
        return
    low, high = (extreme(array, axis=0).astype(float) for extreme in (np.min, np.max))
    span, step = high - low, np.abs(high) * np.finfo(narrow.dtype).eps
    coarse = (span > 1e-6 * step) & (span < 100 * step)
    if coarse.any() and np.any(coarse & (narrow != array)):
        warn(
            f"{name} varies too little for its size, so its values merge in {narrow.dtype}. "
            "Subtract an offset first, or set JAX_ENABLE_X64=1."
        )


def common_dtype(*arrays: AnyArray) -> list[AnyArray]:
    """The floats, all as wide as the widest. They differ only in x64 mode."""
    widest = max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)
    return [array if array.dtype == widest else array.astype(widest) for array in arrays]
