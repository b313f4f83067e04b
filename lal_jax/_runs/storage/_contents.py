"""Digests of any Python object by what it holds, which are the same in another process."""

from __future__ import annotations

import functools
import re
from collections.abc import Generator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._runs.storage import _code
from lal_jax._runs.storage._digests import digest, hashed

_SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes})
# SciPy's distributions hold it, and every process seeds it differently.
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)


def data_digest(value: object) -> str:
    """Of the data in an object. Named functions and classes count by their names."""
    return _Reader().digest(value)


def code_digest(value: object) -> str:
    """Also of the code of its functions and classes, and of the globals that those read."""
    return _Reader(reads_code=True).digest(value)


def memory_digest(value: object) -> str:
    """To see if it changes. It leaves out what lies on a disk, and the counters inside libraries' objects."""
    return _Reader(is_thorough=False).digest(value)


class _Reader:
    def __init__(self, *, reads_code: bool = False, is_thorough: bool = True) -> None:
        self.reads_code = reads_code
        self.is_thorough = is_thorough
        self.seen: dict[int, tuple[object, str]] = {}  # it holds each object, so that no id is used twice

    def digest(self, value: object) -> str:
        """A loop, not a recursion, since objects may be linked to any depth."""
        stack = [self._visit([value])]
        result = None
        while stack:
            try:
                inner = stack[-1].send(result)  # type: ignore[arg-type]
            except StopIteration as finished:
                stack.pop()
                result = finished.value
            else:
                stack.append(self._visit(inner))
                result = None
        return str(result)

    def _visit(self, value: object) -> Generator[object, str, str]:
        """Yield each object inside this one, and be sent its digest."""
        if id(value) in self.seen:
            return self.seen[id(value)][1]
        self.seen[id(value)] = value, "a cycle"
        kind, parts = self._parts(value)
        digests = []
        for part in parts:
            digests.append(part if type(part) in _SCALARS else [(yield part)])
        if kind == "unordered":
            digests.sort(key=repr)
        result = hashed(kind, digests)
        self.seen[id(value)] = value, result
        return result

    def _parts(self, value: Any) -> tuple[str, Any]:
        """What kind of thing it is, and the objects that make it up."""
        if type(value) in (list, tuple):
            return "sequence", value
        if type(value) is dict:
            return "dict", [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return "unordered", value
        if value is _GLOBAL_GENERATOR:
            return "NumPy's global generator", ()
        if isinstance(value, ModuleType | CodeType | FunctionType | type):
            return "code", self._code_parts(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array | jax.Ref):
            return "array", self._array_parts(value)
        if _code.is_library(type(value).__module__) and (parts := self._container_parts(value)) is not None:
            return "container", parts
        if _code.is_library_export(value):
            return "code", self._library_name(value)
        if callable(value) and "__wrapped__" in dir(value):  # as from `jax.jit` or `functools.cache`
            return "wrapper", [type(value), value.__wrapped__]
        return "object", _pickled_parts(value, with_counters=self.is_thorough)

    def _code_parts(self, value: ModuleType | CodeType | FunctionType | type) -> list[object]:
        if isinstance(value, ModuleType):
            return [value.__name__, self.reads_code and _code.version_of(value.__name__)]
        if isinstance(value, CodeType):
            return _code.instructions_of(value)
        parts: list[object] = [value.__qualname__]
        if _code.is_library_export(value):
            return self._library_name(value)
        if isinstance(value, type):
            if self.reads_code:
                parts += [value.__bases__, _code.members_of(value)]
            return parts
        parts += _code.bound_values(value)
        if self.reads_code or value.__name__ == "<lambda>":  # lambdas all have one name
            parts.append(value.__code__)
        if self.reads_code:
            parts += [vars(value), *_code.values_read_by(value)]
        return parts

    def _library_name(self, value: Any) -> list[object]:
        parts = [value.__module__.partition(".")[0], value.__qualname__]
        if self.reads_code:
            parts += [value.__module__, _code.version_of(value.__module__), getattr(value, "__code__", None)]
        return parts

    def _array_parts(self, array: Any) -> list[object]:
        if isinstance(array, np.ma.MaskedArray):
            return [array.data, np.ma.getmaskarray(array)]
        if isinstance(array, np.memmap) and not self.is_thorough:
            return [array.shape]
        if isinstance(array, np.ndarray) and array.dtype.hasobject:
            return [array.shape, array.ravel().tolist()]
        return [digest(array)]

    def _container_parts(self, value: Any) -> list[object] | None:
        """For libraries' containers, whose pickles show how they are laid out, and what they have cached."""
        if isinstance(value, Mapping) and not isinstance(value, dict):
            is_in_memory = hasattr(value, "data_vars")  # as xarray's is, and an open .npz file is not
            items = dict(value) if is_in_memory or self.is_thorough else None
            return [items, _attributes(value, "attrs")]
        if hasattr(value, "tocoo"):  # a sparse matrix
            entries = value.tocoo(copy=True)
            entries.sum_duplicates()
            return [value.shape, entries.data, *entries.coords]
        if not (hasattr(value, "__array__") and hasattr(value, "shape")):
            return None
        is_in_memory = hasattr(value, "to_numpy") or hasattr(value, "detach")
        if not (is_in_memory or self.is_thorough):
            return []
        return _labelled_parts(value)


def _labelled_parts(value: Any) -> list[object]:
    """Of a frame, a column, an index or a tensor."""
    described = _attributes(value, "name", "names", "dims", "attrs")
    if hasattr(value, "coords"):  # xarray
        coords = {name: (own.dims, own.to_numpy(), own.attrs) for name, own in value.coords.items()}
        return [described, coords, value.to_numpy()]
    if inputs.is_frame(value) and hasattr(value, "items"):  # pandas, whose columns may share a name
        return [described, value.axes, [_column_parts(column) for _, column in value.items()]]
    if inputs.is_frame(value):
        return [[value[name] for name in value.columns]]
    return [described, _attributes(value, "axes"), _column_parts(value)]


def _column_parts(column: Any) -> list[object]:
    """NumPy alone would lose the categories, and turn integers beside a missing value into floats."""
    dtype = getattr(column, "dtype", None)
    kind = [str(dtype), _attributes(dtype, "categories", "ordered")]
    if hasattr(column, "drop_nulls"):  # polars
        return [kind, np.asarray(column.is_null()), np.asarray(column.drop_nulls())]
    if hasattr(column, "dropna") and not isinstance(dtype, np.dtype):
        return [kind, np.asarray(column.isna()), np.asarray(column.dropna())]
    return [kind, inputs.to_numpy(column, "shared")[0]]


def _attributes(value: object, *names: str) -> list[object]:
    return [getattr(value, name, None) for name in names]


def _pickled_parts(value: object, *, with_counters: bool) -> list[object]:
    """What a pickle of it would hold. A lock or an open file has only its description."""
    try:
        reduced = None if type(value).__module__ == "itertools" else value.__reduce_ex__(4)
    except Exception:
        reduced = None
    if reduced is None:
        description = re.sub(r"0x[0-9a-fA-F]+", "", repr(value))
        return [type(value), description, getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [type(value), reduced]
    make, arguments, state, items, entries = (*reduced, None, None, None)[:5]
    if type(state) is dict:
        names = sorted((name for name in state if not _is_derived(type(value), name)), key=repr)
        state = {name: state[name] for name in names}
    elif type(state) is tuple and not with_counters and _code.is_library(type(value).__module__):
        state = [part for part in state if type(part) is not int]  # a search tree counts its queries
    return [make, arguments, state, list(items or ()), dict(entries or ())]


def _is_derived(cls: type, name: object) -> bool:
    """Whether an attribute follows from the others."""
    if not isinstance(name, str):
        return False
    if _code.is_library(cls.__module__) and (name == "__doc__" or name.endswith("_cache")):
        return True
    return isinstance(getattr(cls, name, None), functools.cached_property)
