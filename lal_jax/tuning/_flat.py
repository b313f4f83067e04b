"""A training state as a list of plain arrays, and the way back."""

from __future__ import annotations

import sys
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs import AnyArray, PyTree


class Model(NamedTuple):
    """The user's functions, or their traces. `batch_at` is None if the batches come in stacks."""

    init: Any
    step: Any
    losses_fn: Any
    batch_at: Any = None


class Flat(NamedTuple):
    """Keys are held as their words. `rebuild` keeps the `others`, such as Optax's functions."""

    arrays: list[Any]
    names: list[str]
    rebuild: Callable[[Sequence[Any]], Any]
    others: dict[str, object]


class NumbersMoved(Exception):
    """`step` changed these Python numbers, which so have to be arrays."""

    def __init__(self, names: set[str]) -> None:
        self.names = names


def flatten(state: PyTree, moving: Container[str] | None = None) -> Flat:
    """Python's numbers count as arrays: all of them, or only those with the `moving` names."""
    # As pytrees, NNX modules would lose the layers and variables that they share.
    nnx: Any = sys.modules.get("flax.nnx")
    kind = () if nnx is None else nnx.Pytree
    parts, structure = jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, kind))
    if not (modules := [x for x in parts if isinstance(x, kind)]):
        return _flatten_tree(state, moving, lambda name: name)
    graph, variables = nnx.split(modules, graph=True)  # whatever nnx.set_graph_mode says
    is_module = [isinstance(x, kind) for x in parts]
    rest = [x for x in parts if not isinstance(x, kind)]
    flat = _flatten_tree(
        (variables, rest), moving, lambda name: name.removeprefix("[0]").removesuffix(".value")
    )

    rebuild_tree = flat.rebuild  # `rebuild` must not keep the arrays alive, since they may be traced

    def rebuild(arrays: Sequence[AnyArray]) -> PyTree:
        variables, others = rebuild_tree(arrays)
        sources = iter(others), iter(nnx.merge(graph, variables))
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in is_module])

    return flat._replace(rebuild=rebuild)


def _flatten_tree(tree: PyTree, moving: Container[str] | None, shortened: Callable[[str], str]) -> Flat:
    leaves, structure = jax.tree.flatten_with_path(tree)
    arrays, names, others, makers = [], [], {}, list[Callable[[Any], object]]()
    for path, leaf in leaves:
        name = shortened(jax.tree_util.keystr(path))
        leaf = leaf[...] if isinstance(leaf, jax.Ref) else leaf
        is_moving_number = isinstance(leaf, int | float) and (moving is None or name in moving)
        if not is_moving_number and not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_):
            others[name] = leaf
            makers.append(lambda _, leaf=leaf: leaf)  # type: ignore[misc]
            continue
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            impl, leaf = jax.random.key_impl(leaf), jax.random.key_data(leaf)
            makers.append(lambda rest, impl=impl: jax.random.wrap_key_data(next(rest), impl=impl))  # type: ignore[misc]
        else:
            makers.append(next)
        arrays.append(leaf)
        names.append(name)

    def rebuild(arrays: Sequence[AnyArray]) -> PyTree:
        rest = iter(arrays)
        return jax.tree.unflatten(structure, [make(rest) for make in makers])

    return Flat(arrays, names, rebuild, others)


def flatten_for_jax(state: PyTree, moving: Container[str] | None) -> Flat:
    flat = flatten(state, moving)
    return flat._replace(arrays=[jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in flat.arrays])


def count_nans(arrays: list[Any]) -> Any:
    """The number of arrays that hold one."""
    floats = (x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact))
    flags = (programs.array_module(x).isnan(x).any().astype(np.int32) for x in floats)
    return sum(flags, np.int32(0))


def check_same_form(before: Flat, after: Flat) -> None:
    """A compiled loop needs the state that `step` returns to be like the one that it took."""
    numbers = {name: leaf for name, leaf in before.others.items() if isinstance(leaf, int | float)}
    if moved := {
        name for name, leaf in numbers.items() if name in after.names or after.others.get(name, leaf) != leaf
    }:
        raise NumbersMoved(moved)
    advice = "step must return the whole state, in the form that init gave it."
    if len(before.arrays) != len(after.arrays):
        raise ValueError(
            f"init gave {len(before.arrays)} arrays, but step returned {len(after.arrays)}. {advice}"
        )
    texts, new_texts = ([x for x in flat.others.values() if isinstance(x, str)] for flat in (before, after))
    if texts != new_texts:
        raise ValueError(f"step changed the text {texts} to {new_texts}, but only arrays can change.")
    for name, old, new_name, new in zip(before.names, before.arrays, after.names, after.arrays, strict=True):
        if (name, old.shape, old.dtype) != (new_name, new.shape, new.dtype):
            raise ValueError(
                f"init gave state{name} as {old.dtype}{list(old.shape)}, but in its place step returned "
                f"state{new_name} as {new.dtype}{list(new.shape)}. {advice}"
            )
