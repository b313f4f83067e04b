"""What ties a checkpoint to its run: digests that are the same in another process, and on other devices."""

from __future__ import annotations

import hashlib
import importlib.metadata
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import native, programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._static import Static

FORMAT = 1
FUNCTION, RESULT = "the function", "the function's result"
ARRAYS, TYPES = "the arrays that the function closes over", "their shapes"
UNKNOWN = "not exported: "


class Identity(NamedTuple):
    """All that a checkpoint must agree on.

    `functions` traces each program for one device, and is None for plain Python. Inputs whose names begin
    as one of `free` does may differ. `points` has a digest for each point, by which a larger grid finds them.
    """

    inputs: dict[str, PyTree]
    functions: Callable[[], list[programs.Traced]] | None
    free: tuple[str, ...] = ()
    points: str | None = None

    def manifest(self) -> dict[str, Any]:
        functions = self.functions() if self.functions else []
        arrays, digests = [x.arrays for x in functions], [x.program.digest for x in functions]
        outputs = [jax.tree.leaves_with_path(x.program.outputs) for x in functions]
        meshes = {str(jax.typeof(x).sharding.mesh) for x in jax.tree.leaves(arrays) if programs.is_spread(x)}
        return {
            "format": FORMAT,
            "inputs": self.digests(),
            "function": {
                FUNCTION: UNKNOWN + digest([x.program.outline() for x in functions])
                if None in digests or not functions
                else digest(digests),
                ARRAYS: digest(
                    jax.tree.map(lambda x: x if isinstance(x, jax.Ref) else jnp.asarray(x), arrays)
                ),
                TYPES: digest(jax.tree.map(jax.typeof, arrays)),
                RESULT: digest([[(jax.tree_util.keystr(path), x) for path, x in own] for own in outputs]),
            },
            # Each of these changes the program that the same function gives.
            "versions": {name: _version(name) for name in ("lal_jax", "jax", "flax", "optax")}
            | {"platform": jax.default_backend(), "kernels": native.has_kernels(), "meshes": sorted(meshes)},
        } | ({} if self.points is None else {"points": self.points})

    def digests(self) -> dict[str, str]:
        return {name: digest(x) for name, x in self.named_inputs().items() if is_plain(x)}

    def named_inputs(self) -> dict[str, object]:
        named = {
            name + jax.tree_util.keystr(path): x
            for name, tree in self.inputs.items()
            for path, x in jax.tree.leaves_with_path(tree)
        }
        return named | {"jax_threefry_partitionable": jax.config.values["jax_threefry_partitionable"]}


def is_plain(value: object) -> bool:
    """Other static values may print differently in each process, and count by the programs that they give."""
    if isinstance(value, Static):
        return all(isinstance(x, str | int | float) for x in jax.tree.leaves(value.distinct))
    return True


def digest(value: Any) -> str:
    """Of arrays, their types and plain values. Released checkpoints hold these, so they cannot change."""
    if isinstance(value, Static):
        return digest(np.array(list(map(digest, value.distinct)), "S")[value.codes])
    if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return _hash(value.shape, str(value.dtype))
    if isinstance(value, tuple | list):
        return _hash(*map(digest, value))
    if isinstance(value, dict):
        return _hash(*sorted(map(digest, value.items())))
    if isinstance(value, jax.Ref):
        return digest(value[...])
    if isinstance(value, float) or hasattr(value, "__array__"):
        array = programs.to_host(value)
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return _hash(array.shape, str(array.dtype), hashlib.sha256(data.data).hexdigest())
    return _hash(repr(value))


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _version(library: str) -> str:
    return getattr(sys.modules.get(library), "__version__", None) or importlib.metadata.version(library)
