"""Digests that are the same in another process, and on other devices."""

from __future__ import annotations

import hashlib
from typing import Any

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._runs import grids


def digest(value: Any) -> str:
    """Of arrays, their types and plain values. Released checkpoints hold these, so they cannot change."""
    if isinstance(value, grids.Static):
        distinct = np.array([digest(x) for x in value.distinct], "S")
        return digest(distinct[value.codes])
    if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return hashed(value.shape, str(value.dtype))
    if isinstance(value, tuple | list):
        return hashed(*map(digest, value))
    if isinstance(value, dict):
        return hashed(*sorted(map(digest, value.items())))
    if isinstance(value, jax.Ref):
        return digest(value[...])
    if isinstance(value, float) or hasattr(value, "__array__"):
        array = programs.to_host(value)
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return hashed(array.shape, str(array.dtype), hashlib.sha256(data.data).hexdigest())
    return hashed(repr(value))


def hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def is_plain(value: object) -> bool:
    """Other static values may print differently in each process, and count by the programs that they give."""
    if isinstance(value, grids.Static):
        return all(isinstance(x, str | int | float) for x in jax.tree.leaves(value.distinct))
    return True
