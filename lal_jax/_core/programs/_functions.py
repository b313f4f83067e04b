"""Users' functions, as the keys of compiled programs.

JAX reuses a program for as long as it gets the same function object, even if a variable that the function
reads has changed. Users who never called `jit` would not expect that, so those variables join the key.
"""

from __future__ import annotations

import dis
import functools
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_MOST_BYTES = 1 << 22  # of a NumPy array that is compared by content


def as_function(value: Any, name: str) -> Callable[..., Any]:
    """A stand-in for `value` that is the same object until something that it reads has changed."""
    if not callable(value):
        raise TypeError(
            f"{name} must be a function, got a {type(value).__name__}. Check the order of the arguments."
        )
    return _stand_in(_Identity(value), tuple(_key(x) for x in _reads(value, set())))


@functools.lru_cache(maxsize=32)
def _stand_in(function: _Identity, reads: Hashable) -> Callable[..., Any]:
    return lambda *args, **kwargs: function.value(*args, **kwargs)


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value
        # A bound method is a new object each time that it is looked up.
        self.ids = (id(value.__self__), id(value.__func__)) if isinstance(value, MethodType) else id(value)

    def __hash__(self) -> int:
        return hash(self.ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.ids == other.ids


def _key(value: Any) -> Hashable:
    if isinstance(value, int | float | str):
        return type(value).__name__, value
    if isinstance(value, ModuleType | type | FunctionType):
        return _Identity(value)
    # A model that is trained in place keeps its identity, but its arrays do not.
    leaves = jax.tree.leaves(value)
    held = jax.tree.leaves([list(vars(leaf).values()) for leaf in leaves if hasattr(leaf, "__dict__")])
    return _Identity(value), tuple(filter(None, map(_contents, leaves + held)))


def _contents(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray) and leaf.nbytes <= _MOST_BYTES:
        return "array", hash(leaf.tobytes())
    if isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer):
        return _Identity(leaf)
    return (leaf,) if isinstance(leaf, float) else None  # whole numbers are often counters


def _reads(function: Any, seen: set[int]) -> Iterator[Any]:
    """What the function reads from outside itself, and what its helpers in the same module do."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values(), *_reads(function.func, seen))
    elif isinstance(function, MethodType):
        yield from (function.__self__, *_reads(function.__func__, seen))
    elif not isinstance(function, FunctionType):
        yield function
    if not isinstance(function, FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _outside_names(function.__code__):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # not yet assigned
            continue
        yield value
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            yield from _reads(value, seen)


@functools.lru_cache(maxsize=256)
def _outside_names(code: CodeType) -> list[str]:
    instructions = list(dis.get_instructions(code))
    read = {i.argval for i in instructions if i.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    for inner in code.co_consts:
        read |= set(_outside_names(inner)) if isinstance(inner, CodeType) else set()
    written = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return sorted(read - written - set(code.co_cellvars))
