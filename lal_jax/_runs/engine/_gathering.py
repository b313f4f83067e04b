"""The pieces' arrays, cut to length and joined."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree


def first_rows(rows: PyTree, count: int) -> Any:
    def head(array: AnyArray) -> AnyArray:
        if len(array) == count:
            return array
        on_host_if_possible = np.asarray(array) if _is_readable(array) else array  # which compiles nothing
        return on_host_if_possible[:count]

    return jax.tree.map(head, rows)


def _is_readable(array: AnyArray) -> bool:
    return inputs.is_concrete(array) and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def joined(pieces: list[Any], order: np.ndarray | None = None) -> Any:
    """Concatenate pytrees of rows, then take them in this order. Concrete results are tied to no device."""

    def ordered(rows: AnyArray) -> AnyArray:
        return rows if order is None else rows[order]

    def join(*rows: AnyArray) -> AnyArray:
        if all(map(_is_readable, rows)):
            dtype = jnp.result_type(*{x.dtype for x in rows})
            whole = np.concatenate([np.asarray(x, dtype) for x in rows])
            return jax.device_put(ordered(whole))
        if inputs.is_concrete(*rows):
            words = join(*map(programs.to_host, rows))
            return jax.random.wrap_key_data(jnp.asarray(words), impl=jax.random.key_impl(rows[0]))
        return ordered(rows[0] if len(rows) == 1 else jnp.concatenate(rows))

    return jax.tree.map(join, *pieces)


def untied(tree: PyTree) -> Any:
    """Concrete arrays that go with those of any device."""

    def untie(array: Any) -> Any:
        is_tied = isinstance(array, np.ndarray) or (inputs.is_concrete(array) and array.committed)
        return jax.device_put(np.asarray(array)) if is_tied else array

    return jax.tree.map(untie, tree)
