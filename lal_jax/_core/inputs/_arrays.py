"""Turn what users pass into arrays, without losing anything on the way.

Other libraries' containers are known by their attributes, so none of those libraries is imported.
"""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lal_jax._core import programs
from lal_jax._core.inputs._alignment import check_aligned
from lal_jax._core.inputs._checks import is_concrete, warn
from lal_jax._core.inputs._labels import columns_of, place_of
from lal_jax._core.inputs._ownership import taken
from lal_jax._core.inputs._types import AnyArray, SameArray

Rounding: TypeAlias = Literal["nearest", "up", "down"]


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def replicated(array: SameArray) -> SameArray:
    """Gather an array from Explicit mesh axes, on which sorting and indexing are refused."""
    if not isinstance(array, jax.Array):
        return array
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh  # type: ignore[attr-defined]
    return cast(SameArray, jax.reshard(array, NamedSharding(mesh, PartitionSpec())))


def as_array(value: object, name: str) -> AnyArray:
    """A JAX array as it is, and anything else as a NumPy array of real numbers or booleans."""
    array, present = as_present(value, name)
    if present is not None:
        raise TypeError(
            f"{name} holds a NumPy masked array with masked entries, which cannot be left out here. "
            "Pass only the entries to use, or fill them."
        )
    return array


def as_present(value: object, name: str) -> tuple[AnyArray, np.ndarray | None]:
    """As `as_array`, with the entries that NumPy masks leave present, or None if all are."""
    array: AnyArray
    present = None
    if isinstance(value, jax.Array):
        array = value
    elif value is None or callable(value):
        raise TypeError(
            f"{name} must be an array of numbers, got {value!r}. Check the order of the arguments."
        )
    elif isinstance(value, list | tuple) and (not is_concrete(value) or _stacks_on_device(value)):
        with jax.numpy_dtype_promotion("standard"):
            array = jnp.asarray(jax.tree.map(lambda x: as_array(x, name) if is_container(x) else x, value))
    else:
        array, present = to_numpy(value, name)
        array = _as_numbers(array, name, value) if array.dtype == object else array
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        cell = _first_that_is_no_number(np.asarray(array), value) if has_text(array) else None
        raise TypeError(f"{name} must hold real numbers, but {cell or f'its dtype is {array.dtype}'}.")
    return taken(array) if isinstance(array, np.ndarray) else replicated(array), present


def _stacks_on_device(items: Sequence[object]) -> bool:
    """Whether an item should stay on its device, and all can be stacked there with no rounding."""
    if not programs.stays_on_device(*programs.arrays_in(items)):
        return False
    arrays = jax.tree.leaves(items)
    if not all(isinstance(x, jax.Array) or type(x) is np.ndarray for x in arrays):
        return False
    dtypes = {x.dtype for x in arrays}
    is_held = all(dtype == jax.dtypes.canonicalize_dtype(dtype) for dtype in dtypes)
    is_one_kind = len(dtypes) == 1 or all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)
    places = {frozenset(x.devices()) for x in arrays if isinstance(x, jax.Array) and x.committed}
    return is_held and is_one_kind and len(places) <= 1 and len({x.shape for x in arrays}) == 1


def _as_numbers(objects: np.ndarray, name: str, given: object) -> np.ndarray:
    try:
        numbers = np.array([np.nan if is_missing(x) else x for x in objects.flat], float).reshape(
            objects.shape
        )
    except (TypeError, ValueError):
        cell = _first_that_is_no_number(objects, given) or f"it is a {type(given).__name__}"
        raise TypeError(f"{name} must hold real numbers, but {cell}.") from None
    if has_text(objects):
        warn(f"{name} holds text, which was read as numbers. Convert it yourself if that is meant.")
    return numbers


def _first_that_is_no_number(entries: np.ndarray, given: object) -> str | None:
    if entries.ndim == 0 and not has_text(entries):
        return None
    for index, entry in np.ndenumerate(entries.astype(object)):
        try:
            is_missing(entry) or float(entry)
        except (TypeError, ValueError):
            return f"it has {reprlib.repr(entry)}{place_of(index, entries.shape, given)}"
    return None


def to_numpy(value: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The entries, of any dtype, and which of them a NumPy mask leaves present. None stands for all."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, ~np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, bool, str}:
        return _stacked(value, name)
    if hasattr(value, "detach") and hasattr(value, "is_floating_point"):  # PyTorch
        tensor = value.detach().cpu()
        lacking = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
        return (tensor.float() if lacking else tensor).numpy(), None
    if hasattr(value, "collect") and hasattr(value, "collect_schema") and not hasattr(value, "shape"):
        raise TypeError(f"{name} is a lazy frame. Call its collect() first.")
    array = _listed(value) if isinstance(value, list | tuple) else np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):
        array = np.where(value.isna(), np.nan, array)
    return array, None


def _listed(items: Sequence[object]) -> np.ndarray:
    """Beside text, NumPy would write NaN as "nan", and 1 as "1"."""
    mixed = len({issubclass(kind, str | bytes) for kind in set(map(type, items))}) > 1
    return np.asarray(items, object if mixed else None)


def is_missing(value: object) -> bool:
    """None, NaN, NaT, and pandas' NA, whose comparisons give NA."""
    same = value == value
    return value is None or (not same if isinstance(same, bool | np.bool_) else same is value)


def _stacked(items: Sequence[object], name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """NumPy would drop the items' masks and labels without a word."""
    if not any(map(is_container, items)):
        return _listed(items), None
    check_aligned({f"{name}[{i}]": item for i, item in enumerate(items)})
    parts = [to_numpy(item, name) for item in items]
    if len(shapes := {array.shape for array, _ in parts}) > 1:
        raise ValueError(f"{name} must be a rectangular array, but its items have shapes {sorted(shapes)}.")
    mixed = len({array.dtype.kind in "US" for array, _ in parts}) > 1
    arrays = np.array([array for array, _ in parts], object if mixed else None)
    if all(present is None for _, present in parts):
        return arrays, None
    return arrays, np.array([np.ones(array.shape, bool) if mask is None else mask for array, mask in parts])


def is_container(value: object) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "shape") and not isinstance(value, np.generic))


def is_frame(value: object) -> bool:
    return not isinstance(value, np.ndarray | jax.Array) and hasattr(value, "columns")


def has_text(array: AnyArray) -> bool:
    if not isinstance(array, np.ndarray):
        return False
    return array.dtype.kind in "UST" or (
        array.dtype == object and any(isinstance(x, str | bytes) for x in array.flat)
    )


def as_floats(value: object, name: str, *, rounding: Rounding = "nearest", given: object = None) -> AnyArray:
    """An array of float32, or of float64 in x64 mode. `rounding` is the safe side for this argument.

    Messages use its labels, or those of the container that it was `given` in.
    """
    array = as_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.dtype(np.float32) if array.dtype.itemsize <= 4 else default_float()
    else:
        dtype = default_float()
    if array.dtype == dtype:
        return array
    if isinstance(array, np.ndarray):
        return _narrow_on_host(array, dtype, name, rounding, value if given is None else given)
    if rounding == "nearest" or not jnp.issubdtype(array.dtype, jnp.integer):
        return array.astype(dtype)
    return _integers_rounded(array, dtype, rounding)


@jax.jit(static_argnames=("dtype", "rounding"))
def _integers_rounded(array: jax.Array, dtype: np.dtype, rounding: Rounding) -> jax.Array:
    converted = array.astype(dtype)
    toward = jnp.inf if rounding == "up" else -jnp.inf
    return jnp.where(
        _is_on_wrong_side(converted, array, rounding), jnp.nextafter(converted, toward), converted
    )


def _is_on_wrong_side(rounded: AnyArray, exact: AnyArray, rounding: Rounding) -> AnyArray:
    back = rounded.astype(exact.dtype)
    is_wrong = back < exact if rounding == "up" else back > exact
    if not jnp.issubdtype(exact.dtype, jnp.integer):
        return is_wrong
    # The largest integers round up, to a float that their type cannot hold.
    is_beyond = rounded >= float(jnp.iinfo(exact.dtype).max + 1)
    return is_wrong & ~is_beyond if rounding == "up" else is_wrong | is_beyond


def _narrow_on_host(
    array: np.ndarray, dtype: np.dtype, name: str, rounding: Rounding, given: object
) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        narrow = array.astype(dtype)
        if np.isinf(narrow).any() and (overflowed := np.isinf(narrow) & np.isfinite(array)).any():
            index = tuple(np.argwhere(overflowed)[0].tolist())
            raise ValueError(
                f"{name} holds {array[index]:g}{place_of(index, array.shape, given)}, which overflows "
                f"{dtype}. Rescale it, or set JAX_ENABLE_X64=1."
            )
        if rounding == "nearest":
            _warn_if_merged(array, narrow, name, given)
        if rounding == "nearest" or array.dtype.itemsize < 4:
            return narrow
        sign = 1 if rounding == "up" else -1
        wrong_side = _is_on_wrong_side(narrow, array, rounding)
        narrow = np.where(wrong_side, np.nextafter(narrow, dtype.type(sign * np.inf)), narrow)
        # XLA flushes subnormal numbers to zero, which would undo the rounding.
        tiny = np.finfo(dtype).tiny
        return np.where((sign * narrow > 0) & (sign * narrow < tiny), sign * tiny, narrow)


def _warn_if_merged(array: np.ndarray, narrow: np.ndarray, name: str, given: object) -> None:
    """A column far from the origin, such as time stamps, can lose all its detail to rounding."""
    if array.ndim == 0 or len(array) < 2 or array.dtype.itemsize <= narrow.dtype.itemsize:
        return
    low, high = (extreme(array, axis=0).astype(float) for extreme in (np.min, np.max))
    span, step = high - low, np.abs(high) * np.finfo(narrow.dtype).eps
    coarse = (span > 1e-6 * step) & (span < 100 * step)
    coarse |= (span > 0) & (np.maximum(-low, high) < np.finfo(narrow.dtype).tiny)
    if coarse.any() and (merged := coarse & (narrow != array).any(axis=0)).any():
        if array.ndim == 2:
            columns, place = columns_of(given), int(np.argmax(merged))
            name = f"Column {place if columns is None else repr(columns.tolist()[place])} of {name}"
        warn(
            f"{name} varies too little, so its values merge in {narrow.dtype}. "
            "Subtract an offset or rescale it first, or set JAX_ENABLE_X64=1."
        )


def common_dtype(*arrays: SameArray) -> list[SameArray]:
    """The floats, all as wide as the widest. They differ only in x64 mode."""
    widest = max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)
    return [x if x.dtype == widest else cast(SameArray, x.astype(widest)) for x in arrays]
