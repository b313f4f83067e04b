"""Turn what users pass into arrays, without losing anything on the way."""

from __future__ import annotations

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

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
    return not any(
        isinstance(value, jax.core.Tracer)
        or (isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated))
        for value in values
    )


def replicated(array: AnyArray) -> AnyArray:
    """Gather an array from Explicit mesh axes, on which sorting and indexing are refused."""
    if not isinstance(array, jax.Array):
        return array
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh  # type: ignore[attr-defined]
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec()))


def as_array(value: ArrayLike, name: str, *, keep_sharding: bool = False) -> AnyArray:
    """A JAX array as it is, and anything else as a NumPy array of real numbers or booleans."""
    if isinstance(value, list | tuple) and not is_concrete(*jax.tree.leaves(value)):
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else _to_numpy(value, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return array if keep_sharding else replicated(array)


def _to_numpy(value: ArrayLike, name: str) -> np.ndarray:
    if value is None or callable(value):
        raise TypeError(
            f"{name} must be an array of numbers, got {value!r}. Check the order of the arguments."
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} is a NumPy masked array. Pass the entries to use, or its data with where=.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype != object:
        return array
    if hasattr(value, "isna") and np.any(value.isna()):
        array = np.where(value.isna(), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold real numbers, got a {type(value).__name__} that does not."
        ) from None
