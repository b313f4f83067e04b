"""Turn what users pass into arrays, without losing anything on the way."""

from __future__ import annotations

import warnings
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

# Numbers, lists, pandas columns, NumPy and JAX arrays share no type that a checker could name.
ArrayLike: TypeAlias = Any
# Host data stay in NumPy until a compiled function takes them, so that checks can read them under jit.
AnyArray: TypeAlias = Any
Rounding: TypeAlias = Literal["nearest", "up", "down"]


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


def replicate(array: AnyArray) -> AnyArray:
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
    return array if keep_sharding else replicate(array)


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


def as_floats(
    value: ArrayLike, name: str, *, rounding: Rounding = "nearest", keep_sharding: bool = False
) -> AnyArray:
    """An array of float32, or of float64 in x64 mode. `rounding` is the safe side for this argument."""
    array = as_array(value, name, keep_sharding=keep_sharding)
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.dtype(np.float32) if array.dtype.itemsize <= 4 else default_float()
    else:
        dtype = default_float()
    if array.dtype == dtype:
        return array
    if isinstance(array, np.ndarray):
        return _narrow_on_host(array, dtype, name, rounding)
    converted = array.astype(dtype)
    if rounding == "nearest" or not jnp.issubdtype(array.dtype, jnp.integer):
        return converted
    back = converted.astype(array.dtype)
    wrong_side, toward = (back < array, jnp.inf) if rounding == "up" else (back > array, -jnp.inf)
    return jnp.where(wrong_side, jnp.nextafter(converted, toward), converted)


def _narrow_on_host(array: np.ndarray, dtype: np.dtype, name: str, rounding: Rounding) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        narrow = array.astype(dtype)
        if np.isinf(narrow).any() and (overflowed := np.isinf(narrow) & np.isfinite(array)).any():
            raise ValueError(
                f"{name} holds {array[overflowed].flat[0]:g}, which overflows {dtype}. "
                "Rescale it, or set JAX_ENABLE_X64=1."
            )
        if rounding == "nearest":
            _warn_if_merged(array, narrow, name)
        if rounding == "nearest" or array.dtype.itemsize < 4:
            return narrow
        sign = 1 if rounding == "up" else -1
        back = narrow.astype(array.dtype)
        wrong_side = back < array if rounding == "up" else back > array
        narrow = np.where(wrong_side, np.nextafter(narrow, dtype.type(sign * np.inf)), narrow)
        # XLA flushes subnormal numbers to zero, which would undo the rounding.
        tiny = np.finfo(dtype).tiny
        return np.where((sign * narrow > 0) & (sign * narrow < tiny), sign * tiny, narrow)


def _warn_if_merged(array: np.ndarray, narrow: np.ndarray, name: str) -> None:
    """A column far from the origin, such as time stamps, can lose all its detail to rounding."""
    if array.ndim == 0 or len(array) < 2 or array.dtype.itemsize <= narrow.dtype.itemsize:
        return
    low, high = (extreme(array, axis=0).astype(float) for extreme in (np.min, np.max))
    span, step = high - low, np.abs(high) * np.finfo(narrow.dtype).eps
    coarse = (span > 1e-6 * step) & (span < 100 * step)
    if coarse.any() and np.any(coarse & (narrow != array)):
        warnings.warn(
            f"{name} varies too little for its size, so its values merge in {narrow.dtype}. "
            "Subtract an offset first, or set JAX_ENABLE_X64=1.",
            RuntimeWarning,
            stacklevel=5,
        )


def common_dtype(*arrays: AnyArray) -> list[AnyArray]:
    """The floats, all as wide as the widest. They differ only in x64 mode."""
    widest = max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)
    return [array if array.dtype == widest else array.astype(widest) for array in arrays]


def as_mask(where: ArrayLike | None, shape: tuple[int, ...], name: str = "where") -> AnyArray | None:
    """A boolean array with as many axes as `shape`, each of that length or of length 1."""
    if where is None:
        return None
    mask = as_array(where, name)
    if mask.dtype != bool:
        raise TypeError(f"{name} must be boolean, but its dtype is {mask.dtype}. Pass {name} != 0.")
    check_broadcasts_to(mask, shape, name)
    return with_ndim(mask, len(shape))


def as_key(key: ArrayLike) -> jax.Array:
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


def check_broadcasts_to(array: AnyArray, shape: tuple[int, ...], name: str) -> None:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape}.")


def with_ndim(array: AnyArray, ndim: int) -> AnyArray:
    """Add leading axes, so that broadcasting needs no rank promotion."""
    return array if array.ndim == ndim else array.reshape((1,) * (ndim - array.ndim) + array.shape)


def with_trailing(array: AnyArray, count: int) -> AnyArray:
    """Add trailing axes, to line a batch up with the levels that follow it."""
    return array.reshape(array.shape + (1,) * count) if count else array


def _as_argument(leaf: Any, name: str) -> AnyArray:
    """An array that `jit` takes as it is. Its own narrowing would wrap large integers round."""
    if isinstance(leaf, jax.Array):
        return replicate(leaf)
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


def as_shared(tree: Any) -> Any:
    """The extra arguments of a user's function. Python numbers stay as they are, and so weakly typed."""
    return jax.tree.map(lambda x: _as_argument(x, "shared") if hasattr(x, "shape") else x, tree)


def zero_masked(array: AnyArray, mask: AnyArray | None) -> AnyArray:
    """Clear what a mask leaves out of host data, so that it cannot even overflow."""
    if mask is None or not isinstance(array, np.ndarray) or not is_concrete(mask):
        return array
    return np.where(mask, array, array.dtype.type(0))


def as_rows(tree: Any, name: str) -> tuple[Any, int]:
    """A pytree of arrays with one leading length, and that length. Lists of numbers count as arrays."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | range) and all(np.isscalar(x) or isinstance(x, list) for x in node)

    rows = jax.tree.map(lambda leaf: _as_argument(leaf, name), tree, is_leaf=is_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(rows)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) != 1 or shapes[0][0] == 0:
        raise ValueError(
            f"{name} must be arrays of one length, at least 1, along their first axis; got shapes {shapes}."
        )
    return rows, shapes[0][0]
