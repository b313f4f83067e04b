"""Integer arithmetic that wraps round in a user's function. Wider integers then give another result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs._arrays import replicated
from lal_jax._core.inputs._checks import fetched, is_concrete, warn
from lal_jax._core.inputs._types import AnyArray, PyTree

_WIDER = {1: np.int32, 2: np.int32, 4: np.int64, 8: np.float64}
_LIGHT, _HEAVY = 10**6, 10**8  # elements computed. A heavy function is not worth running again


def warn_if_integers_wrap(
    traced: programs.Traced, function: Callable[..., object], *arguments: PyTree, rows: int | None = None
) -> None:
    """Run the function on wider integers too, if the arguments' own are large enough to overflow.

    With `rows`, it is run on so many rows of the first argument, from the largest integers to the least.
    """
    if not is_concrete(arguments) or programs.is_staging():
        return
    kinds = {i: x.dtype for i, x in enumerate(jax.tree.leaves(arguments)) if _may_wrap(x, 4)}
    if not kinds:
        return
    needs, leaves = programs.needs_of(traced.program), jax.tree.leaves(arguments)
    kinds = {
        i: kind
        for i, kind in kinds.items()
        if (needs.narrow_arithmetic if kind.itemsize < 4 else needs.work < _LIGHT or _may_wrap(leaves[i], 2))
    }
    # A callback must not run more often than was asked.
    if not kinds or needs.work > _HEAVY or traced.program.digest is None:
        return
    if rows is not None:
        arguments = _spread_rows(arguments[0], rows), *arguments[1:]
    if _wraps(function, arguments, kinds, draws=needs.uses("threefry", "xor", "rng")):
        names = sorted(set(map(str, kinds.values())))
        warn(
            f"Your function's arithmetic seems to overflow {' or '.join(names)} on these data, and so wraps "
            "round. Pass floats, or convert them in the function. If it does convert them, they lose digits "
            "there: subtract an offset first."
        )


def _wraps(
    function: Callable[..., object], arguments: tuple[PyTree, ...], kinds: dict[int, np.dtype], draws: bool
) -> bool:
    leaves, structure = jax.tree.flatten(arguments)

    def results(*sides: tuple[PyTree, ...]) -> list[Any]:
        return _run([programs.trace(function, *side) for side in sides], list(sides))

    with contextlib.suppress(Exception):  # the function may take no other integers
        with jax.enable_x64(
            any(kind.itemsize >= 4 for kind in kinds.values()) or jax.config.values["jax_enable_x64"]
        ):
            wider = [
                fetched(x).astype(_WIDER[kinds[i].itemsize]) if i in kinds else x
                for i, x in enumerate(leaves)
            ]
            own, wide = results(arguments, jax.tree.unflatten(structure, wider))
        # 64-bit mode widens sums on both sides, and changes draws. But a sum that wraps is far off.
        return _differ(own, wide, 1e-2) or (not draws and _differ(results(arguments)[0], wide, 0.5))
    return False


def _may_wrap(leaf: object, power: int) -> bool:
    """uint32 is left out: it holds keys and hashes, which are meant to wrap."""
    if not isinstance(leaf, np.ndarray | jax.Array) or getattr(leaf.dtype, "kind", None) not in ("i", "u"):
        return False
    if leaf.dtype == np.uint32 or not is_concrete(leaf):
        return False
    values = fetched(leaf)
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    return leaf.dtype.kind == "u" or max(largest**2 * values.size, largest**power) > np.iinfo(leaf.dtype).max


def _spread_rows(tree: PyTree, count: int) -> PyTree:
    sizes: AnyArray = np.zeros(1)
    for leaf in jax.tree.leaves(tree):
        if _may_wrap(leaf, 4):
            values = fetched(leaf).astype(float)
            xp = programs.array_module(values)
            largest = xp.abs(values).max(axis=tuple(range(1, values.ndim)))
            sizes = sizes + xp.log1p(replicated(largest))
    index = fetched(sizes.argsort()[np.linspace(len(sizes) - 1, 0, count).astype(int)])
    return jax.tree.map(lambda x: x[index], tree)


@programs.Kernel
def _run(functions: list[programs.Traced], arguments: list[tuple[PyTree, ...]]) -> list[Any]:
    return [function(*own) for function, own in zip(functions, arguments, strict=True)]


def _differ(first: PyTree, second: PyTree, share: float) -> bool:
    def differs(x: AnyArray, y: AnyArray) -> bool:
        a, b = _as_inexact(x), _as_inexact(y)
        xp = programs.array_module(a, b)
        size = xp.max(xp.abs(b), initial=0, where=xp.isfinite(b))
        return not xp.allclose(a, b, rtol=share, atol=1e-4 * size, equal_nan=True)

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        return any(jax.tree.leaves(jax.tree.map(differs, first, second)))


def _as_inexact(array: AnyArray) -> AnyArray:
    """One that stays on its device gains no float64, which a TPU lacks."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = fetched(array)
    if isinstance(values, np.ndarray):
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)
    return values if values.dtype in (np.float64, np.complex64, np.complex128) else values.astype(np.float32)
