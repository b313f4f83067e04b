"""Trace a user's trial, place traces on devices, and tell what a trace shows to be amiss."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable

import jax
import numpy as np

from lal_jax._core import inputs, native, programs
from lal_jax._core.inputs import AnyArray, Key, PyTree
from lal_jax._runs import grids, storage
from lal_jax._runs.engine._devices import AnyMesh, runs_on_cpu, share, trace_on

_LARGE = 1 << 16  # elements, from which an array is worth placing only once
_DRAW_FROM_THE_KEY = (
    "Draw from the key with jax.random, or run plain Python with lal.study(..., compiled=False)."
)
_repeatable: set[str] = set()  # programs that a second trace has given again


def trace_trial(
    mesh: AnyMesh, trial: Callable[..., object], key: Key, *arguments: PyTree
) -> tuple[AnyMesh, programs.Traced]:
    """As `trace_on`, with fast draws where they can be had."""

    def with_fast_draws(key: Key, *arguments: PyTree) -> object:
        return trial(native.as_fast_key(key), *arguments)

    if str(key.dtype) == "key<fry>" and runs_on_cpu(mesh, (key, arguments)) and native.has_kernels():
        with contextlib.suppress(Exception):  # `poisson` takes JAX's own keys only
            used, traced = trace_on(mesh, with_fast_draws, key, *arguments)
            # JAX 0.10 draws gammas one at a time from any other key, which takes nine times as long.
            if jax.__version_info__ >= (0, 12) or not programs.needs_of(traced.program).uses("_gamma"):
                return used, traced
    return trace_on(mesh, trial, key, *arguments)


def check_draws(traced: programs.Traced, trace_again: Callable[[], programs.Traced]) -> None:
    """Warn unless all of a trial's randomness comes from its key."""
    if not jax.tree.leaves(traced.program.outputs):
        raise ValueError("trial returned no value. It must return an array, or a pytree of them.")
    if traced.program.unused()[0]:
        inputs.warn(f"Every run gave the same value, as trial ignores its key. {_DRAW_FROM_THE_KEY}")
    elif not _is_repeatable(traced, trace_again):
        inputs.warn(
            "trial changed from one call to the next, as it would if it drew from NumPy. It is compiled "
            f"once, so every run gets the same draw. {_DRAW_FROM_THE_KEY}"
        )


def _is_repeatable(traced: programs.Traced, trace_again: Callable[[], programs.Traced]) -> bool:
    if programs.is_transformed(traced) or (program := traced.program.digest) is None:
        return True
    if program in _repeatable:  # which says nothing of the arrays that it closes over
        return not traced.arrays or _have_the_same_arrays(traced, trace_again())
    if not are_the_same(traced, trace_again()):
        return False
    _repeatable.add(program)
    return True


def are_the_same(first: programs.Traced, second: programs.Traced) -> bool:
    """What a function draws from NumPy is drawn once, as it is traced. A second trace shows that."""
    return first.program.digest == second.program.digest and _have_the_same_arrays(first, second)


def _have_the_same_arrays(first: programs.Traced, second: programs.Traced) -> bool:
    pairs = zip(first.arrays, second.arrays, strict=False)
    return all(a is b or storage.digest(a) == storage.digest(b) for a, b in pairs)


def warn_of_idle_axes(unused: dict[grids.Family, PyTree]) -> None:
    """`unused` marks each family's arrays that its program never reads."""
    read, varied = set(), set()
    for family, flags in unused.items():
        columns = jax.tree.leaves_with_path(family.points.arrays)
        for (path, column), is_unused in zip(columns, jax.tree.leaves(flags), strict=True):
            axis = grids.name_of(path[:1])
            if not is_unused:
                read.add(axis)
            elif _varies(column):
                varied.add(axis)
    if idle := sorted(varied - read):
        what = f"The axis {' and the axis '.join(map(repr, idle))}" if any(idle) else "The point"
        if "seed" in idle:
            advice = (
                "If your function draws from NumPy, it drew once, when it was compiled. Draw from a JAX key "
            )
            advice += "that depends on the seed."
        else:
            advice = "Check that your function reads it, and draws nothing from NumPy."
        inputs.warn(f"{what} had no effect on the results. {advice}")


def _varies(column: AnyArray) -> bool:
    if not inputs.is_concrete(column):
        return False
    values = programs.to_host(column)
    return bool((values != values[:1]).any())


class Placer:
    """Puts traces on their meshes, with one copy of the NumPy arrays that several close over."""

    def __init__(self) -> None:
        self.latest: dict[Hashable, programs.Traced] = {}

    def __call__(self, mesh: AnyMesh, traced: programs.Traced, role: object = None) -> programs.Traced:
        if earlier := self.latest.get((mesh, role)):
            traced = jax.tree.map(lambda array: _placed_copy(array, earlier), traced)
        self.latest[mesh, role] = share(mesh, traced)
        return self.latest[mesh, role]


def _placed_copy(array: AnyArray, earlier: programs.Traced) -> AnyArray:
    """The array itself, unless the earlier trace holds an equal one."""
    if isinstance(array, jax.Array | jax.Ref) or np.size(array) < _LARGE:
        return array
    own = np.asarray(array, jax.typeof(array).dtype)
    for placed in earlier.arrays:
        is_alike = isinstance(placed, jax.Array) and inputs.is_concrete(placed) and placed.shape == own.shape
        if is_alike and storage.digest(placed) == storage.digest(own):
            return placed
    return array
