"""Load the kernels for this processor, once."""

from __future__ import annotations

import ctypes
import os
import threading

import jax

from lal_jax._core import inputs, programs

_HANDLERS = (
    "argsort", "conformal_counts", "log_sums", "nearest", "neighbor_counts", "random_words", "resampled_sums",
    "select", "sort",
)  # fmt: skip
_lock = threading.RLock()
_loaded: list[ctypes.CDLL | None] = []


def has_kernels() -> bool:
    return not programs.is_pure_xla() and library() is not None


def library() -> ctypes.CDLL | None:
    with _lock:
        if not _loaded:
            try:
                _loaded.append(_load())
            except (OSError, AttributeError, RuntimeError) as error:
                _loaded.append(None)
                inputs.warn(
                    f"The CPU kernels of lal_jax could not be loaded ({error}). Everything works, but more "
                    "slowly on a CPU. Install it again with `pip install -v` to see why, or set "
                    "LAL_JAX_PURE_XLA=1 to do without them."
                )
        return _loaded[0]


def _load() -> ctypes.CDLL:
    from lal_jax._core.native import build

    chosen = os.environ.get("LAL_JAX_KERNELS")
    loaded = ctypes.CDLL(chosen or str(build.library_path("baseline")))
    loaded.lal_has_avx2.restype = ctypes.c_bool
    if not chosen and loaded.lal_has_avx2():
        loaded = ctypes.CDLL(str(build.library_path("avx2")))
    loaded.lal_host_sort.restype = loaded.lal_host_select.restype = ctypes.c_bool
    jax.local_devices()  # before a backend starts, JAX would put off the registration, and its errors too
    for name in _HANDLERS:
        jax.ffi.register_ffi_target(f"lal_{name}", jax.ffi.pycapsule(loaded[f"lal_{name}"]), platform="cpu")
    return loaded
