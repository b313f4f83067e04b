"""Leave sharded arrays where they are."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from lal_jax._core.programs._platform import is_staging, platform_of_array

P = ParamSpec("P")
R = TypeVar("R")
_MOST_FETCHED = 1 << 14  # elements. Reading so few back is quicker than compiling a check of them


def is_spread(*arrays: object) -> bool:
    """Whether the compiler may have sharded any of these. On an Auto mesh a type does not say how."""
    return any(_auto_size(array) > 1 for array in arrays)


def stays_on_device(*arrays: object) -> bool:
    """Whether any is too costly to read back: it is sharded, or is large and not in the host's memory."""
    concrete = (x for x in arrays if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer))
    return any(is_spread(x) or (x.size > _MOST_FETCHED and not _is_in_host_memory(x)) for x in concrete)


def _is_in_host_memory(array: jax.Array) -> bool:
    return platform_of_array(array) == "cpu"


def _auto_size(array: object) -> int:
    if isinstance(array, np.ndarray) or not isinstance(array, jax.Array):
        return 1
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def by_shards(function: Callable[..., Any], rows: object, *shared: object) -> Any:
    """`function(rows, *shared)`, which treats rows independently, with each device working on its own."""
    leaves = jax.tree.leaves(rows)
    spread = next(filter(is_spread, leaves), None)
    if spread is None or not len(spread):
        return function(rows, *shared)
    mesh, length, split = jax.typeof(spread).sharding.mesh, len(spread), -len(spread) % _auto_size(spread)
    if split:
        rows = jax.tree.map(lambda x: jnp.pad(x, [(0, split)] + [(0, 0)] * (x.ndim - 1), "edge"), rows)
    own = PartitionSpec(mesh.auto_axes)
    specs = (own, *(PartitionSpec(),) * len(shared))
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=own, axis_names=set(mesh.auto_axes), check_vma=False
    )
    return jax.tree.map(lambda x: x[:length] if split else x, mapped(rows, *shared))


def keeps_sharding(*, reduces: bool | None = False) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let the compiler place a function's work on Explicit meshes too, which would refuse most of it.

    The results' leading axes are sharded as those of the first sharded argument. If the function `reduces`,
    that is without the axes that its `axis` names, or the last. None leaves the results unsharded.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            first = next(filter(_is_explicitly_sharded, arrays_in((args, tuple(kwargs.values())))), None)
            if first is None:
                return function(*args, **kwargs)
            axis = None if reduces is None else kwargs.get("axis", -1) if reduces else ()
            mesh, kept = jax.typeof(first).sharding.mesh, _kept_axes(first, axis)
            auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            with _on_mesh(first, auto):
                loosen = functools.partial(_map_arrays, lambda x: _moved(x, auto))
                results = function(*map(loosen, args), **{name: loosen(x) for name, x in kwargs.items()})  # type: ignore[arg-type]
            with _on_mesh(first, mesh):
                return _map_arrays(lambda x: _moved(x, mesh, _spec_for(x.shape, kept)), results)

        return call

    return decorate


def arrays_in(tree: object) -> list[jax.Array]:
    """The JAX arrays in it. It leaves long lists of numbers unread, and dicts unsorted."""
    if isinstance(tree, np.ndarray | float | int | str | None):
        return []
    if isinstance(tree, jax.Array):
        return [tree]
    if isinstance(tree, list | tuple | dict):
        items = list(tree.values()) if isinstance(tree, dict) else tree[:64]
        return [array for item in items for array in arrays_in(item)]
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return arrays_in([getattr(tree, field.name) for field in dataclasses.fields(tree)])
    return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _map_arrays(function: Callable[[jax.Array], Any], tree: Any) -> Any:
    """Results keep what they remember beside their fields, and dicts keep their order."""
    if not arrays_in(tree):
        return tree
    if isinstance(tree, jax.Array):
        return function(tree)
    if type(tree) is dict:
        return {name: _map_arrays(function, x) for name, x in tree.items()}
    if dataclasses.is_dataclass(tree):
        mapped = copy.copy(tree)
        vars(mapped).update(_map_arrays(function, vars(tree)))
        return mapped
    return jax.tree.map(lambda x: _map_arrays(function, x), tree, is_leaf=lambda node: node is not tree)


def _is_explicitly_sharded(array: jax.Array) -> bool:
    return any(axis is not None for axis in jax.typeof(array).sharding.spec)


def _kept_axes(array: jax.Array, axis: Any) -> list[tuple[int, Any]]:
    reduced = (
        range(array.ndim)
        if axis is None
        else [i % array.ndim for i in np.ravel(axis).tolist() if isinstance(i, int)]
    )
    pairs = zip(array.shape, jax.typeof(array).sharding.spec, strict=False)
    return [pair for i, pair in enumerate(pairs) if i not in reduced]


def _spec_for(shape: tuple[int, ...], kept: list[tuple[int, Any]]) -> PartitionSpec:
    matching = itertools.takewhile(lambda pair: pair[0] == pair[1][0], zip(shape, kept, strict=False))
    return PartitionSpec(*(axis for _, (_, axis) in matching))


def _on_mesh(array: Any, mesh: AbstractMesh) -> Any:
    if isinstance(array, jax.core.Tracer) or is_staging():
        return jax.sharding.use_abstract_mesh(mesh)
    return jax.set_mesh(_retyped(array.sharding.mesh, mesh))


def _retyped(mesh: Mesh, like: AbstractMesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, like.axis_types)


def _moved(array: Any, mesh: AbstractMesh, spec: PartitionSpec | None = None) -> jax.Array:
    """The array on the same devices, with other types of axes. No `spec` leaves its parts where they are."""
    if jax.typeof(array).sharding.mesh.empty:
        return array
    if isinstance(array, jax.core.Tracer) or is_staging():
        return jax.reshard(array, NamedSharding(mesh, spec or PartitionSpec()))
    spec = array.sharding.spec if spec is None else spec
    return jax.device_put(array, NamedSharding(_retyped(array.sharding.mesh, mesh), spec))


def varying_together(tree: object, *others: object) -> Any:
    """Inside a user's `shard_map`, let all arrays vary by device if any does.

    That is part of their type, and a trace of the data must serve their resamples too.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [jnp.ones_like(_bits(leaf), bool, shape=()) for leaf in jax.tree.leaves((tree, others))]
    return jax.tree.map(lambda x: jnp.where(jnp.stack(flags).all(), x, x), tree)


def _bits(array: jax.Array) -> jax.Array:
    return jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array


def to_host(array: object) -> np.ndarray:
    """The whole array in NumPy, and a key as its words. Every process must call this together."""
    if isinstance(array, jax.Array):
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        if not (array.is_fully_addressable or array.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
