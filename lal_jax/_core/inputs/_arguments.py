"""Keys, and the arrays that go on to a user's function."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from lal_jax._core.inputs._alignment import check_aligned
from lal_jax._core.inputs._arrays import as_array, as_floats, replicated
from lal_jax._core.inputs._types import AnyArray, PyTree


def as_key(key: Any) -> jax.Array:
    """One typed PRNG key, from either of JAX's two kinds."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key must be a single key, got shape {shape}. Use jax.vmap over several.")
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    got = repr(key) if np.isscalar(key) else f"a {type(key).__name__}"
    raise TypeError(f"key must be a JAX PRNG key such as jax.random.key(0), got {got}.")


def as_argument(leaf: object, name: str) -> AnyArray:
    """An array that `jit` takes as it is. Its own narrowing would wrap large integers round."""
    if isinstance(leaf, jax.Array):
        return replicated(leaf)
    array = as_array(leaf, name)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype == narrow:
        return array
    if array.dtype.kind == "f":
        return as_floats(array, name)
    if np.any(array.astype(narrow) != array):
        raise ValueError(
            f"{name} holds integers that overflow {narrow}. Pass floats, or set JAX_ENABLE_X64=1."
        )
    return array.astype(narrow)


def as_shared(tree: PyTree) -> Any:
    """The extra arguments of a user's function. Python numbers stay as they are, and so weakly typed."""
    check_leaves_aligned({"shared": tree})
    return jax.tree.map(lambda x: as_argument(x, "shared") if hasattr(x, "shape") else x, tree)


def as_rows(tree: PyTree, name: str, *, narrow: bool = True) -> tuple[Any, int]:
    """A pytree of arrays with one leading length, and that length. Lists of numbers count as arrays.

    Unless `narrow`, 64-bit arrays stay as they are, for work that is not compiled.
    """

    def convert(leaf: object) -> AnyArray:
        return as_argument(leaf, name) if narrow or isinstance(leaf, jax.Array) else as_array(leaf, name)

    check_leaves_aligned({name: tree})
    rows = jax.tree.map(convert, tree, is_leaf=_is_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(rows)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) != 1 or shapes[0][0] == 0:
        raise ValueError(
            f"{name} must be arrays of one length, at least 1, along their first axis; got shapes {shapes}."
        )
    return rows, shapes[0][0]


def check_leaves_aligned(arguments: dict[str, PyTree]) -> None:
    """As `check_aligned`, for all the containers in these pytrees."""
    named = {
        name + jax.tree_util.keystr(path): leaf
        for name, tree in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_numbers)
    }
    check_aligned(named)


def _is_numbers(node: object) -> bool:
    return isinstance(node, list | range) and all(np.isscalar(x) or isinstance(x, list) for x in node)
