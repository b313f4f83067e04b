"""Check the user's data and statistic, and map the statistic over many resamples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, ArrayLike, PyTree

Alternative: TypeAlias = Literal["two-sided", "greater", "less"]


def as_data(
    data: tuple[ArrayLike, ...], *, paired: bool = True, least: int = 2, allow_nan: bool = False
) -> tuple[AnyArray, ...]:
    """Arrays with examples in rows. Integers stay integers, since they may be labels."""
    arrays = [inputs.as_array(x, "data") for x in data]
    shapes = [x.shape for x in arrays]
    bundled = any(map(_is_bundle_of_samples, data, shapes))
    advice = "Pass each array as an argument of its own, as in statistic, a, b."
    if not arrays or any(x.ndim == 0 or len(x) < least for x in arrays):
        raise ValueError(
            f"data must have at least {least} rows, one for each example, not their mean; got {shapes}."
            + (f" {advice}" if bundled else "")
        )
    if bundled:
        inputs.warn(
            f"data holds a tuple or list of arrays, and each was taken for one row: {shapes}. {advice}"
        )
    if paired and len({len(x) for x in arrays}) > 1:
        raise ValueError(
            f"data must be arrays of one length, since their rows belong together; got {shapes}."
        )
    if paired:
        inputs.check_aligned({f"data[{i}]": x for i, x in enumerate(data)})
    for other in () if paired else data[1:]:
        inputs.check_columns("one sample", data[0], "another", other, alike=False)
    for array, given in () if allow_nan else zip(arrays, data, strict=True):
        inputs.require_no_nan(array, "data", given=given)
    return tuple(
        inputs.as_floats(x, "data") if jnp.issubdtype(x.dtype, jnp.floating) else inputs.as_rows(x, "data")[0]
        for x in arrays
    )


def _is_bundle_of_samples(value: ArrayLike, shape: tuple[int, ...]) -> bool:
    """A few long arrays, as SciPy takes its samples. A list of lists is how a table is typed."""
    if not isinstance(value, tuple | list) or len(shape) < 2 or shape[0] >= shape[1]:
        return False
    return isinstance(value, tuple) or not isinstance(value[0], list)


def trace_statistic(statistic: Callable[..., ArrayLike], *examples: PyTree) -> programs.Traced:
    traced = programs.trace_for_later(
        lambda *x: jnp.asarray(inputs.as_floats(statistic(*x), "statistic's result")), *examples
    )
    inputs.warn_if_integers_wrap(traced, statistic, *examples)
    return traced


def nan_if_data_hold_nan(value: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
    """A statistic that only compares its data would hide a NaN."""
    return jnp.where(jnp.stack([jnp.isnan(x).any() for x in data]).any(), jnp.nan, value)


def map_resamples(function: Callable[[Any], Any], items: AnyArray) -> Any:
    traced = programs.trace(function, items[0])
    size = programs.block_size_for(programs.needs_of(traced.program), cpu_elements=1 << 20)
    return programs.map_blocks(traced, items, size)
