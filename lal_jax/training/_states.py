"""Copies of a model's state, which is any pytree of arrays."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree

Ties: TypeAlias = tuple[
    tuple[tuple[Hashable, ...], ...], ...
]  # for each shared part, the paths that lead to it


def copy_of(state: PyTree, *, on_host: bool = False) -> Any:
    """A copy that outlives the donation of the original, and whatever is done to it in place."""

    def copy(leaf: object) -> Any:
        if isinstance(leaf, np.ndarray):
            return leaf.copy()
        if not isinstance(leaf, jax.Array | np.generic | int | float):
            raise TypeError(
                f"state must be a pytree of arrays and numbers, but holds a {type(leaf).__name__}. Pass only "
                "the arrays, as eqx.filter(model, eqx.is_array) does."
            )
        if on_host and inputs.is_concrete(leaf) and not _is_key(leaf):
            return np.array(leaf, jnp.result_type(leaf))
        return jnp.copy(jnp.asarray(leaf)) if _is_key(leaf) else jnp.array(leaf, jnp.result_type(leaf))

    return jax.tree.map(copy, values_of(state))


def values_of(state: PyTree) -> Any:
    """With each reference read."""
    return jax.tree.map(lambda leaf: leaf[...] if isinstance(leaf, jax.Ref) else leaf, state)


def ties_in(state: PyTree) -> Ties:
    """The layers and variables that a module shares, which a pytree's copy takes apart."""
    parts = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, nnx.Module))
    if not any(isinstance(part, nnx.Module) for part in parts):
        return ()
    return tuple(tuple(paths) for paths in nnx.find_duplicates(state))


@inputs.when_concrete
def mend(copy: PyTree, ties: Ties) -> None:
    """Give a copy its ties and references back. Parts that training has moved apart stay apart."""
    for first, *others in sorted(ties, key=lambda paths: len(paths[0])):
        for *path, name in others:
            parent, shared = _at(copy, path), _at(copy, first)
            if not isinstance(parent, tuple) and _are_equal(_at(parent, [name]), shared):
                assign: Any = operator.setitem if isinstance(parent, Mapping | Sequence) else setattr
                assign(parent, name, shared)
    for node in jax.tree.leaves(copy, is_leaf=lambda node: isinstance(node, nnx.Variable)):
        if (
            isinstance(node, nnx.Variable)
            and node.get_metadata().get("ref")
            and not isinstance(node.get_raw_value(), jax.Ref)
        ):
            node.set_raw_value(jax.new_ref(jnp.asarray(node.get_raw_value())))


def _at(node: Any, path: Sequence[Any]) -> Any:
    for name in path:
        node = node[name] if isinstance(node, Mapping | Sequence) else getattr(node, name)
    return node


def _are_equal(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(bool(jnp.all(a == b)) for a, b in pairs)


def shaped_like(kept: PyTree, state: PyTree, *, strict: bool) -> Any:
    """The state, checked against the kept one. If `strict`, flags such as `deterministic` must agree too."""
    state = values_of(state)
    old, structure = jax.tree.flatten_with_path(kept)
    new, new_structure = jax.tree.flatten_with_path(state)
    advice = "Pass the same parts of the model at the start and at every update."
    if len(old) != len(new):
        raise ValueError(f"state had {len(old)} arrays at the start, but now has {len(new)}. {advice}")
    for (path, before), (new_path, now) in zip(old, new, strict=True):
        name, new_name = (jax.tree_util.keystr(p).removesuffix(".value") for p in (path, new_path))
        first, second = jax.typeof(before), jax.typeof(now)
        fits = first.dtype == second.dtype or (
            second.weak_type and jnp.result_type(before, now) == first.dtype
        )
        if name != new_name or first.shape != second.shape or not fits:
            raise ValueError(
                f"state{name} was {first.dtype}{list(first.shape)} at the start, but in its place "
                f"state{new_name} is {second.dtype}{list(second.shape)}. {advice}"
            )
    if [path for path, _ in old] != [path for path, _ in new]:  # NNX boxes its arrays in some calls only
        return jax.tree.unflatten(structure, [leaf for _, leaf in new])
    if strict and structure != new_structure:  # type: ignore[operator]
        raise ValueError(
            "state differs from the kept one in a setting that is no array, such as a module's training "
            "mode, and compiled code cannot choose between those. Start in the mode that you evaluate in, "
            "or pass only the arrays, as nnx.state(model) does."
        )
    return state


def _is_key(leaf: object) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def beside(state: PyTree, record: PyTree) -> Any:
    """The record on all the state's devices, so that a checkpoint restores both to the same ones."""
    for leaf in jax.tree.leaves(values_of(state)):
        placed = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
        if placed and isinstance(leaf.sharding, jax.NamedSharding):
            return jax.device_put(record, jax.NamedSharding(leaf.sharding.mesh, jax.P()))
    return record
