"""Integer arithmetic that wraps round in a user's function. It shows when floats give another result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs._checks import is_concrete, warn
from lal_jax._core.inputs._types import AnyArray, PyTree


def warn_if_integers_wrap(
    function: Callable[..., object], *arguments: PyTree, rows: int | None = None
) -> None:
    """Try `function(*arguments)` on the integers and on floats, if they are large enough to overflow.

    With `rows`, the first argument has a row for each call, or for each example of a batch of that size.
    Those with the largest integers are then tried. 0 means a single row, without that axis.
    """
    if (
        not any(map(_may_wrap, jax.tree.leaves(arguments)))
        or not is_concrete(arguments)
        or programs.is_staging()
    ):
        return
    if rows is not None:
        arguments = _largest_rows(arguments[0], rows), *arguments[1:]
    leaves, structure = jax.tree.flatten(arguments)
    suspects = list(map(_may_wrap, leaves))
    floats = [
        np.asarray(x, jnp.result_type(float)) if large else x
        for x, large in zip(leaves, suspects, strict=True)
    ]
    integers = [
        _as_dtype_of(x, y) if large else x for x, y, large in zip(leaves, floats, suspects, strict=True)
    ]
    both = [jax.tree.unflatten(structure, side) for side in (integers, floats)]
    try:
        traced = [programs.trace(function, *side) for side in both]
    except Exception:  # it indexes with them, or uses them as a seed
        return
    if any(side.program.digest is None for side in traced):  # a callback must not run more often than asked
        return
    exact, wide = map(jax.tree.leaves, _run(traced, both))
    if len(exact) == len(wide) and any(map(_differ, exact, wide)):
        kinds = sorted({str(x.dtype) for x, large in zip(leaves, suspects, strict=True) if large})
        warn(
            f"Your function's arithmetic seems to overflow {' or '.join(kinds)} on these data, "
            "and so wraps round: floats give another result. Pass floats, or convert them in the function."
        )


def _may_wrap(leaf: object) -> bool:
    """uint32 is left out: it holds keys and hashes, which are meant to wrap."""
    dtype = getattr(leaf, "dtype", None)
    if (
        not isinstance(dtype, np.dtype)
        or dtype.kind not in "iu"
        or dtype == np.uint32
        or not is_concrete(leaf)
    ):
        return False
    values = np.asarray(leaf)
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    sum_of_squares, fourth_power = largest**2 * values.size, largest**4
    return dtype.kind == "u" or max(sum_of_squares, fourth_power) > np.iinfo(dtype).max


def _largest_rows(tree: PyTree, count: int) -> PyTree:
    columns = [np.asarray(x).reshape(len(x), -1) for x in jax.tree.leaves(tree) if _may_wrap(x)]
    sizes = sum(np.log1p(np.maximum(x.max(axis=1), -1.0 * x.min(axis=1))) for x in columns)
    index = np.resize(np.argsort(sizes)[::-1], count) if count else np.argmax(sizes)
    return jax.tree.map(lambda x: x[index], tree)


def _as_dtype_of(integers: AnyArray, floats: np.ndarray) -> np.ndarray:
    """The integers as the floats hold them, so that only the arithmetic differs."""
    return np.minimum(floats, np.nextafter(floats.dtype.type(np.iinfo(integers.dtype).max + 1), 0)).astype(
        integers.dtype
    )


@programs.Kernel
def _run(functions: list[programs.Traced], arguments: list[tuple[PyTree, ...]]) -> list[Any]:
    return [function(*own) for function, own in zip(functions, arguments, strict=True)]


def _differ(first: jax.Array, second: jax.Array) -> bool:
    a, b = (programs.to_host(x).astype(np.complex128) for x in (first, second))
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    return a.shape == b.shape and not np.allclose(a, b, rtol=1e-2, atol=1e-4 * size, equal_nan=True)
