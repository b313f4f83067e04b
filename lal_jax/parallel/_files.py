"""The files of a checkpoint: written whole or not at all, and read without running anything."""

from __future__ import annotations

import contextlib
import io
import os
import uuid
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PARTIAL = ".partial"


def write(path: Path, content: bytes, *, replace: bool = True) -> None:
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replace or not _linked(temporary, path):
            temporary.replace(path)
    except OSError as error:
        message = (
            f"The checkpoint could not be written ({error.strerror}). The finished work in it is whole: "
            "make room or mend that, and run again"
        )
        raise OSError(error.errno, message, str(path.parent)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _linked(source: Path, path: Path) -> bool:
    """Create `path` unless another process has. False if this file system has no links."""
    try:
        os.link(source, path)
    except OSError as error:
        return isinstance(error, FileExistsError)
    return True


def pack(label: str, arrays: list[np.ndarray]) -> bytes:
    """NumPy's format lacks bfloat16 and the like, which are stored as unsigned integers."""
    buffer = io.BytesIO()
    np.savez(
        buffer, *(x if x.dtype.isbuiltin == 1 else x.view(f"u{x.itemsize}") for x in arrays), label=label
    )
    return buffer.getvalue()


def unpack(path: Path) -> tuple[str, list[np.ndarray]] | None:
    """The label and the arrays, or None if the file is torn. The archive holds a checksum of each array."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                return None
            return str(archive["label"]), [archive[f"arr_{i}"] for i in range(len(archive.files) - 1)]
    except PermissionError:
        raise
    except Exception:  # damage shows as any of a dozen errors
        return None


def as_kind(stored: np.ndarray, kind: jax.ShapeDtypeStruct) -> Any:
    if not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return stored.view(kind.dtype)
    return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(jnp.zeros((), kind.dtype)))
