"""Kernels on NumPy's arrays, so that data of a new length compile nothing."""

from __future__ import annotations

import ctypes
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._core.native._library import has_kernels, library


def on_host_or_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function written with `programs.array_module`. It gives JAX arrays either way.

    Its keyword-only arguments are static.
    """
    jitted = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not (all(map(_is_on_host, leaves)) and has_kernels()):
            return jitted(*arguments, **static)
        with np.errstate(all="ignore"):
            return jax.device_put(function(*jax.tree.unflatten(structure, map(np.asarray, leaves)), **static))

    return call


def _is_on_host(array: Any) -> bool:
    if not isinstance(array, np.ndarray) and isinstance(array, jax.Array):
        if isinstance(array, jax.core.Tracer) or array.committed:
            return False
        return next(iter(array.devices())).platform == "cpu" and array.size < 2**31
    return np.size(array) < 2**31


def host_call(name: str, values: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
    """Sort rows of floats, or select these indices from them."""
    values, extra = np.require(values, requirements=["C", "A"]), []
    out = np.empty(values.shape if indices is None else indices.shape, values.dtype)
    if indices is not None:
        indices = np.require(indices, np.int32, ["C", "A"])
        extra = [ctypes.c_void_p(indices.ctypes.data), ctypes.c_int64(indices.shape[-1])]
    sizes = programs.core_count(), values.itemsize, math.prod(values.shape[:-1]), values.shape[-1]
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (values, out))
    if not getattr(library(), f"lal_host_{name}")(*map(ctypes.c_int64, sizes), *pointers, *extra):
        raise MemoryError("Out of memory in a CPU kernel of lal_jax.")
    return out
