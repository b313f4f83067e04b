"""The pieces' arrays, cut to length and joined."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree


def first_rows(rows: PyTree, count: int) -> Any:
    """On the host where that is possible, so that finished pieces take none of a device's memory."""

    def head(array: AnyArray) -> AnyArray:
        array = np.asarray(array) if _is_readable(array) else array
        return array if len(array) == count else array[:count]

    return jax.tree.map(head, rows)


def _is_readable(array: AnyArray) -> bool:
    return inputs.is_concrete(array) and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def joined(pieces: list[Any], order: np.ndarray | None = None) -> Any:
    """Concatenate pytrees of rows, then take them in this order.

    Concrete results are tied to no device, unless they would fill most of it. Then they stay on the host.
    """
    is_on_cpu = programs.platform_of() == "cpu"
    fits = is_on_cpu or 2 * programs.size_in_bytes(pieces) <= programs.device_memory(on_cpu=False)

    def ordered(rows: AnyArray) -> AnyArray:
        return rows if order is None else rows[order]

    def join(*rows: AnyArray) -> AnyArray:
        if all(map(_is_readable, rows)):
            dtype = jnp.result_type(*{x.dtype for x in rows})
            whole = np.concatenate([np.asarray(x, dtype) for x in rows])
            return jax.device_put(ordered(whole)) if fits else _on_the_host(ordered(whole))
        if inputs.is_concrete(*rows):
            words = join(*map(programs.to_host, rows))
            return jax.random.wrap_key_data(jnp.asarray(words), impl=jax.random.key_impl(rows[0]))
        return ordered(rows[0] if len(rows) == 1 else jnp.concatenate(rows))

    return jax.tree.map(join, *pieces)


def _on_the_host(array: AnyArray) -> AnyArray:
    try:
        return jax.device_put(array, jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return array


def untied(tree: PyTree) -> Any:
    """Concrete arrays that go with those of any device."""

    def untie(array: Any) -> Any:
        is_tied = isinstance(array, np.ndarray) or (inputs.is_concrete(array) and array.committed)
        return jax.device_put(np.asarray(array)) if is_tied else array

    return jax.tree.map(untie, tree)
