"""Turn what users pass into arrays, without losing anything on the way."""

from __future__ import annotations

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lal_jax._core.inputs._containers import has_text, is_container, to_numpy
from lal_jax._core.inputs._warnings import warn

# Numbers, lists, pandas columns, NumPy and JAX arrays share no type that a checker could name.
ArrayLike: TypeAlias = Any
# Host data stay in NumPy until a compiled function takes them, so that checks can read them under jit.
AnyArray: TypeAlias = Any


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def is_concrete(*values: Any) -> bool:
    """Whether this process can read every value now."""
    for value in values:
        if isinstance(value, np.ndarray):  # the usual case, and far quicker to test
            continue
        if isinstance(value, jax.core.Tracer):
            return False
        if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
            return False
    return True


def replicated(array: AnyArray) -> AnyArray:
    """Gather an array from Explicit mesh axes, on which sorting and indexing are refused."""
    if not isinstance(array, jax.Array):
        return array
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh  # type: ignore[attr-defined]
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec()))


def as_array(value: ArrayLike, name: str) -> AnyArray:
    """A JAX array as it is, and anything else as a NumPy array of real numbers or booleans."""
    array, present = as_present(value, name)
    if present is not None:
        raise TypeError(
            f"{name} holds a NumPy masked array with masked entries, which cannot be left out here. "
            "Pass only the entries to use, or fill them."
        )
    return array


def as_present(value: ArrayLike, name: str) -> tuple[AnyArray, np.ndarray | None]:
    """As `as_array`, with the entries that NumPy masks leave present, or None if all are."""
    array: AnyArray
    present = None
    if isinstance(value, jax.Array):
        array = value
    elif value is None or callable(value):
        raise TypeError(
            f"{name} must be an array of numbers, got {value!r}. Check the order of the arguments."
        )
    elif isinstance(value, list | tuple) and not is_concrete(*jax.tree.leaves(value)):
        array = jnp.asarray(jax.tree.map(lambda x: as_array(x, name) if is_container(x) else x, value))
    else:
        array, present = to_numpy(value, name)
        array = _as_numbers(array, name, type(value).__name__) if array.dtype == object else array
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return replicated(array), present


def _as_numbers(objects: np.ndarray, name: str, kind: str) -> np.ndarray:
    try:
        numbers = objects.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got a {kind} that does not.") from None
    if has_text(objects):
        warn(f"{name} holds text, which was read as numbers. Convert it yourself if that is meant.")
    return numbers
