"""Load the kernels, and call them on NumPy's arrays, so that a new length compiles nothing."""

from __future__ import annotations

import ctypes
import functools
import inspect
import math
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, programs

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
    for name in programs.KERNEL_NAMES:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(loaded[name]), platform="cpu")
    return loaded


def on_host_or_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function written with `programs.array_module`. It gives JAX arrays either way.

    Its keyword-only arguments are static.
    """
    jitted = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @functools.wraps(function)
    def call(*arguments: object, **static: object) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not is_for_host(leaves):
            return jitted(*arguments, **static)
        with np.errstate(all="ignore"):
            return jax.device_put(function(*jax.tree.unflatten(structure, map(np.asarray, leaves)), **static))

    return call


def is_for_host(arrays: object) -> bool:
    """Whether these can be read on the CPU now, so that a choice by their values need not be compiled."""
    return all(map(_is_on_host, jax.tree.leaves(arrays))) and has_kernels()


def _is_on_host(array: Any) -> bool:
    if not isinstance(array, np.ndarray) and isinstance(array, jax.Array):
        if isinstance(array, jax.core.Tracer) or array.committed:
            return False
        return next(iter(array.devices())).platform == "cpu" and array.size < 2**31
    return np.size(array) < 2**31


_cores = functools.cache(programs.core_count)


def host_call(name: str, values: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
    """Sort rows of floats, or select these indices from them."""
    values, extra = np.require(values, requirements=["C", "A"]), []
    out = np.empty(values.shape if indices is None else indices.shape, values.dtype)
    if indices is not None:
        indices = np.require(indices, np.int32, ["C", "A"])
        extra = [ctypes.c_void_p(indices.ctypes.data), ctypes.c_int64(indices.shape[-1])]
    sizes = _cores(), values.itemsize, math.prod(values.shape[:-1]), values.shape[-1]
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (values, out))
    if not getattr(library(), f"lal_host_{name}")(*map(ctypes.c_int64, sizes), *pointers, *extra):
        raise MemoryError("Out of memory in a CPU kernel of lal_jax.")
    return out
