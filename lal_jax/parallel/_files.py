"""A checkpoint's pieces as bytes, which are read without running anything."""

from __future__ import annotations

import io
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def pack(label: str, arrays: list[np.ndarray]) -> bytes:
    """NumPy's format lacks bfloat16 and the like, which are stored as unsigned integers."""
    buffer = io.BytesIO()
    np.savez(
        buffer, *(x if x.dtype.isbuiltin == 1 else x.view(f"u{x.itemsize}") for x in arrays), label=label
    )
    return buffer.getvalue()


def unpack(content: bytes | None) -> tuple[str, list[np.ndarray]] | None:
    """The label and the arrays, or None if the file is torn or missing. Each array has a checksum."""
    try:
        with np.load(io.BytesIO(content or b""), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                return None
            return str(archive["label"]), [archive[f"arr_{i}"] for i in range(len(archive.files) - 1)]
    except Exception:  # damage shows as any of a dozen errors
        return None


def as_kind(stored: np.ndarray, kind: jax.ShapeDtypeStruct) -> Any:
    if not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return stored.view(kind.dtype)
    return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(jnp.zeros((), kind.dtype)))
