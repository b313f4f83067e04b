"""Functions that a result keeps for later. A jaxpr cannot be pickled, but StableHLO lasts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax._core.programs._functions import Program, Traced, trace
from lal_jax._core.programs._platform import platform_of


def trace_for_later(function: Callable[..., object], *arguments: object) -> Traced:
    """As `trace`, with the values that the function's `jax.Ref`s have now."""
    with jax.disable_jit(False):
        traced = trace(function, *arguments)
        if not any(is_ref := [isinstance(x, jax.Ref) for x in traced.arrays]):
            return traced
        values = [x[...] if ref else x for x, ref in zip(traced.arrays, is_ref, strict=True)]

        def frozen(*arguments: object) -> object:
            arrays = [jax.new_ref(x) if ref else x for x, ref in zip(values, is_ref, strict=True)]
            return traced.program.run(arrays, arguments)

        return trace(frozen, *arguments)


def as_traced(function: Traced) -> Traced:
    """A function of one result as it was traced: from its exported copy, if arrays inside it have changed."""
    exported = function.program.exported
    return (
        function if exported is None or function.program.is_intact() else _calling(exported, function.arrays)
    )


def to_stored(function: Traced) -> tuple[bytes, list[Any]]:
    """The program for every platform, and its arrays. JAX refuses one that calls back to Python."""
    program = function.program
    exported = program.exported
    if exported is None or program.is_intact():
        try:
            exported = program.export_for(program.run, ("cpu", "cuda", "tpu"))
        except Exception:  # it may lower only for the platform that has run it
            exported = program.export_for(program.run, (program.platform,))
    return bytes(exported.serialize()), [
        x if isinstance(x, jax.Array) else np.asarray(x) for x in function.arrays
    ]


def from_stored(stored: bytes, arrays: list[Any]) -> Traced:
    return _calling(jax.export.deserialize(bytearray(stored)), arrays)


def _calling(exported: jax.export.Exported, arrays: list[Any]) -> Traced:
    @jax.custom_batching.sequential_vmap  # StableHLO has no batching rule
    def call(*leaves: jax.Array) -> jax.Array:
        return jax.tree.leaves(exported.call(*leaves))[0]

    inputs = list(exported.in_avals[: len(arrays)]), exported.in_avals[len(arrays) :]
    output = exported.out_avals[0]
    return Traced(
        arrays, Program(lambda arrays, data: call(*arrays, *data), inputs, output, platform_of(arrays))
    )
