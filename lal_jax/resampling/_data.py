"""Check the user's data and statistic, and map the statistic over many resamples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, ArrayLike

ALTERNATIVES = ("two-sided", "greater", "less")
_MOST_RESAMPLES = 10**8
_LARGEST_SQUARABLE = 46_340


def as_data(data: tuple[ArrayLike, ...], *, paired: bool = True, least: int = 2) -> tuple[AnyArray, ...]:
    """Arrays with examples in rows. Integers stay integers, since they may be labels."""
    arrays = [inputs.as_array(x, "data") for x in data]
    shapes = [x.shape for x in arrays]
    if not arrays or any(x.ndim == 0 or len(x) < least for x in arrays):
        raise ValueError(
            f"data must have at least {least} rows, one for each example, not their mean; got {shapes}."
        )
    if paired and len({len(x) for x in arrays}) > 1:
        raise ValueError(
            f"data must be arrays of one length, since their rows belong together; got {shapes}."
        )
    for array in arrays:
        inputs.require_no_nan(array, "data")
        narrowed = array.dtype.kind in "iu" and array.dtype.itemsize > inputs.default_int().itemsize
        if narrowed and np.abs(array).max(initial=0) > _LARGEST_SQUARABLE:
            message = (
                "data holds integers whose squares overflow int32. Pass floats, or int32 if they are labels."
            )
            inputs.warn(message)
    return tuple(
        inputs.as_floats(x, "data") if jnp.issubdtype(x.dtype, jnp.floating) else inputs.as_rows(x, "data")[0]
        for x in arrays
    )


def as_resample_count(n_resamples: int, minimum: int = 2) -> int:
    count = inputs.as_size(n_resamples, "n_resamples", minimum)
    if count > _MOST_RESAMPLES:
        raise ValueError(f"n_resamples is {count:,}, and at most {_MOST_RESAMPLES:,} fit.")
    return count


def trace_statistic(statistic: Callable[..., Any], *examples: Any) -> programs.Traced:
    return programs.trace_for_later(
        lambda *x: jnp.asarray(inputs.as_floats(statistic(*x), "statistic's result")), *examples
    )


def spoilt_by_nan(value: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
    """A statistic that only compares its data would hide a NaN."""
    return jnp.where(jnp.stack([jnp.isnan(x).any() for x in data]).any(), jnp.nan, value)


def map_resamples(function: Callable[[Any], Any], items: jax.Array) -> Any:
    traced = programs.trace(function, items[0])
    size = programs.block_size(programs.largest_array(traced), cpu_elements=1 << 20)
    return programs.map_blocks(traced, items, size)
