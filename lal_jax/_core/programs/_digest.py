"""Digests that are the same in another process, and on other devices. A fingerprint holds identities."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import re
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# These say where, how or under what name an equation runs, but not what it computes.
_INCIDENTAL = re.compile(
    r"shardings?$|layouts?$|mesh$|^name$|^inline$|^donated|^devices$|^srcs$|^copy_semantics$"
)
_ONLY_PLACE = {"mesh_cast", "pvary", "reshard", "sharding_constraint"}


def digest(value: Any) -> str:
    """Of arrays, jaxprs and plain values. A callback counts by its code, but not by what that reads."""
    return _Reader().value(value)


def to_host(array: Any) -> np.ndarray:
    """The whole array in NumPy, and a key as its words. Every process must call this together."""
    if isinstance(array, jax.Array):
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        if not (array.is_fully_addressable or array.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


class _Reader:
    def __init__(self) -> None:
        self.known: dict[Jaxpr, str] = {}

    def value(self, value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            if jaxpr not in self.known:
                self.known[jaxpr] = self.equations(jaxpr)
            return _hash(self.known[jaxpr], self.value(list(getattr(value, "consts", []))))
        if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
            return _hash(value.shape, str(value.dtype))
        if isinstance(value, tuple | list):
            return _hash(*map(self.value, value))
        if isinstance(value, dict | set | frozenset):
            return _hash(*sorted(map(self.value, value.items() if isinstance(value, dict) else value)))
        if isinstance(value, jax.Ref):
            return self.value(value[...])
        if isinstance(value, jax.Array | float) or (hasattr(value, "__array__") and not callable(value)):
            array = to_host(value)
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            return _hash(array.shape, str(array.dtype), hashlib.sha256(data.data).hexdigest())
        if isinstance(value, functools.partial):
            return self.value([value.func, value.args, value.keywords])
        if isinstance(value, CodeType):
            return self.value([value.co_code, value.co_consts, value.co_names])
        if (
            callable(value) and dataclasses.is_dataclass(value) and hasattr(value, "callback_func")
        ):  # JAX's wrapper
            return self.value(getattr(value.callback_func, "__code__", value.callback_func))
        if hasattr(value, "call_wrapped"):  # a derivative rule that has not been applied
            return ""
        return _hash(getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value)))

    def equations(self, jaxpr: Jaxpr) -> str:
        names: dict[Any, Any] = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        parts = [self.value([v.aval for v in names])]

        def use(atom: Any) -> Any:
            return (
                self.value(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
                if isinstance(atom, Literal)
                else names[atom]
            )

        for equation in jaxpr.eqns:
            operands = list(map(use, equation.invars))
            if equation.primitive.name in _ONLY_PLACE:
                names.update(zip(equation.outvars, operands, strict=True))
                continue
            params = {name: x for name, x in equation.params.items() if not _INCIDENTAL.search(name)}
            parts.append(_hash(equation.primitive.name, self.value(params), operands))
            names.update({v: (len(parts), i) for i, v in enumerate(equation.outvars)})
        return _hash(parts, list(map(use, jaxpr.outvars)))
