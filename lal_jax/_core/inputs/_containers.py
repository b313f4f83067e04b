"""From other libraries' containers to NumPy. They are known by their attributes, so none is imported."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from lal_jax._core.inputs._alignment import check_aligned


def to_numpy(value: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The entries, of any dtype, and which of them a NumPy mask leaves present. None stands for all."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, ~np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, bool, str}:
        return _stacked(value, name)
    if hasattr(value, "detach") and hasattr(value, "is_floating_point"):  # PyTorch
        tensor = value.detach().cpu()
        lacking = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
        return (tensor.float() if lacking else tensor).numpy(), None
    if hasattr(value, "collect") and hasattr(value, "collect_schema") and not hasattr(value, "shape"):
        raise TypeError(f"{name} is a lazy frame. Call its collect() first.")
    mixed = isinstance(value, list | tuple) and {str} < set(
        map(type, value)
    )  # NumPy would write NaN as "nan"
    array = np.asarray(value, object if mixed else None)
    if array.dtype == object and hasattr(value, "isna"):
        array = np.where(value.isna(), np.nan, array)
    return array, None


def _stacked(items: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """NumPy would drop the items' masks and labels without a word."""
    if not any(map(is_container, items)):
        return np.asarray(items), None
    check_aligned({f"{name}[{i}]": item for i, item in enumerate(items)})
    parts = [to_numpy(item, name) for item in items]
    if len(shapes := {array.shape for array, _ in parts}) > 1:
        raise ValueError(f"{name} must be a rectangular array, but its items have shapes {sorted(shapes)}.")
    arrays = np.array([array for array, _ in parts])
    if all(present is None for _, present in parts):
        return arrays, None
    return arrays, np.array([np.ones(array.shape, bool) if mask is None else mask for array, mask in parts])


def is_container(value: Any) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "shape") and not isinstance(value, np.generic))


def is_frame(value: Any) -> bool:
    return not isinstance(value, np.ndarray | jax.Array) and hasattr(value, "columns")


def has_text(array: np.ndarray) -> bool:
    return array.dtype.kind in "UST" or (
        array.dtype == object and any(isinstance(x, str | bytes) for x in array.flat)
    )
