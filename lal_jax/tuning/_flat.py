"""A training state as a list of plain arrays, and the way back."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core.inputs import AnyArray, PyTree


class Flat(NamedTuple):
    """Keys are held as their words. `rebuild` keeps all that is no array, such as Optax's functions."""

    arrays: list[jax.Array]
    names: list[str]
    rebuild: Callable[[Sequence[AnyArray]], Any]
    texts: list[str]


def flatten(state: PyTree) -> Flat:
    # As pytrees, NNX modules would lose the layers and variables that they share.
    nnx: Any = sys.modules.get("flax.nnx")
    kind = () if nnx is None else nnx.Pytree
    parts, structure = jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, kind))
    if not (modules := [x for x in parts if isinstance(x, kind)]):
        return _flatten_tree(state)
    graph, variables = nnx.split(modules, graph=True)  # whatever nnx.set_graph_mode says
    is_module = [isinstance(x, kind) for x in parts]
    arrays, names, rebuild_tree, texts = _flatten_tree(
        (variables, [x for x in parts if not isinstance(x, kind)])
    )

    def rebuild(arrays: Sequence[AnyArray]) -> PyTree:
        variables, others = rebuild_tree(arrays)
        sources = iter(others), iter(nnx.merge(graph, variables))
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in is_module])

    return Flat(arrays, [name.removeprefix("[0]").removesuffix(".value") for name in names], rebuild, texts)


def _flatten_tree(tree: PyTree) -> Flat:
    leaves, structure = jax.tree.flatten_with_path(tree)
    arrays, names, makers = [], [], list[Callable[[Any], object]]()
    for path, leaf in leaves:
        leaf = leaf[...] if isinstance(leaf, jax.Ref) else leaf
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            makers.append(lambda _, leaf=leaf: leaf)  # type: ignore[misc]
            continue
        if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            impl, leaf = jax.random.key_impl(jnp.asarray(leaf)), jax.random.key_data(leaf)
            makers.append(lambda rest, impl=impl: jax.random.wrap_key_data(next(rest), impl=impl))  # type: ignore[misc]
        else:
            makers.append(next)
        arrays.append(jnp.asarray(leaf, jnp.result_type(leaf)))
        names.append(jax.tree_util.keystr(path))

    def rebuild(arrays: Sequence[AnyArray]) -> PyTree:
        rest = iter(arrays)
        return jax.tree.unflatten(structure, [make(rest) for make in makers])

    return Flat(arrays, names, rebuild, [leaf for _, leaf in leaves if isinstance(leaf, str)])


def check_same_form(before: Flat, after: Flat) -> None:
    """A compiled loop needs the state that `step` returns to be like the one that it took."""
    advice = "step must return the whole state, in the form that init gave it."
    if len(before.arrays) != len(after.arrays):
        raise ValueError(
            f"init gave {len(before.arrays)} arrays, but step returned {len(after.arrays)}. {advice}"
        )
    if before.texts != after.texts:
        raise ValueError(
            f"step changed the text {before.texts} to {after.texts}, but only arrays can change."
        )
    for name, old, new_name, new in zip(before.names, before.arrays, after.names, after.arrays, strict=True):
        if (name, old.shape, old.dtype) != (new_name, new.shape, new.dtype):
            raise ValueError(
                f"init gave state{name} as {old.dtype}{list(old.shape)}, but in its place step returned "
                f"state{new_name} as {new.dtype}{list(new.shape)}. {advice}"
            )
