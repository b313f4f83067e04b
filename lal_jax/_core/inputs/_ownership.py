"""A user's NumPy array is theirs again once a call returns.

JAX may keep a view of such an array, or read it after it has returned. So it gets a copy of ours, unless
the call waits for its results.
"""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs._types import AnyArray

P = ParamSpec("P")
R = TypeVar("R")

_ALIGNMENT = 64  # on a CPU, JAX uses such memory as it is, so our copy takes the place of its own
_borrowed: contextvars.ContextVar[list[np.ndarray] | None] = contextvars.ContextVar("borrowed", default=None)


class _OwnMemory(np.ndarray):
    """Marks our copies, so that they and their views are not copied again."""


def owned(array: AnyArray) -> AnyArray:
    """The same values, in memory that the user cannot write to."""
    if not isinstance(array, np.ndarray) or _is_ours(array):
        return array
    if 0 in array.strides and array.size > 1:  # a broadcast array stays as small as it is
        once = tuple(slice(None) if stride else slice(1) for stride in array.strides)
        return np.broadcast_to(_copy(array[once]), array.shape)
    return _copy(array)


def taken(array: np.ndarray) -> AnyArray:
    """An input, safe to hand to JAX during this call."""
    if array.dtype != jax.dtypes.canonicalize_dtype(array.dtype):  # narrowing copies it
        return array
    if (borrowed := _borrowed.get()) is not None:
        borrowed.append(array)
        return array
    return owned(array)


def reads_in_place(function: Callable[P, R]) -> Callable[P, R]:
    """For a function so quick that a copy would show. It waits for its results instead.

    Any input that it keeps in them must be `owned`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        arrays = programs.arrays_in((args, tuple(kwargs.values())))
        can_wait = not any(isinstance(array, jax.core.Tracer) for array in arrays)
        borrowed: list[np.ndarray] = []
        token = _borrowed.set(borrowed if can_wait else None)
        try:
            result = function(*args, **kwargs)
        finally:
            _borrowed.reset(token)
        if borrowed:
            jax.block_until_ready(programs.arrays_in(result))
        return result

    return call


def _copy(array: np.ndarray) -> np.ndarray:
    memory = _OwnMemory(array.nbytes + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    copy: np.ndarray = np.ndarray(array.shape, array.dtype, memory, offset)
    copy[...] = array
    return copy


def _is_ours(array: np.ndarray) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return isinstance(array, _OwnMemory)
