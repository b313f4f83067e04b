"""A checkpoint's pieces as bytes, which are read without running anything."""

from __future__ import annotations

import io
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def pack(label: str, arrays: list[np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *map(_storable, arrays), label=label)
    return buffer.getvalue()


def _storable(array: np.ndarray) -> np.ndarray:
    """NumPy's format lacks bfloat16 and the like, whose bits are stored as unsigned integers."""
    return array if _is_numpys_own(array.dtype) else array.view(f"u{array.itemsize}")


def _is_numpys_own(dtype: np.dtype) -> bool:
    return issubclass(dtype.type, np.number | np.bool_)


def unpack(content: bytes | None) -> tuple[str, list[np.ndarray]] | None:
    """The label and the arrays, or None if the file is torn or missing. Each array has a checksum."""
    try:
        with np.load(io.BytesIO(content or b""), allow_pickle=False) as file:
            if file.zip.testzip() is not None:
                return None
            arrays = [file[f"arr_{i}"] for i in range(len(file.files) - 1)]
            return str(file["label"]), arrays
    except Exception:  # damage shows as any of a dozen errors
        return None


def as_kind(stored: np.ndarray, dtype: Any) -> Any:
    """Undo what storing did to keys, and to the types that NumPy lacks."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        impl = jax.random.key_impl(jnp.zeros((), dtype))
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=impl)
    return stored.view(dtype) if stored.dtype.kind == "u" else stored
