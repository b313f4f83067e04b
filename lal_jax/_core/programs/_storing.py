"""Traced functions of one result, for pickles. A jaxpr cannot be pickled, but StableHLO lasts."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from lal_jax._core.programs._fingerprint import is_host_array
from lal_jax._core.programs._tracing import Program, Traced, trace


def to_stored(function: Traced) -> tuple[bytes, list[Any]]:
    """The program for every platform, and its arrays. JAX refuses one that calls back to Python."""
    jaxpr = function.program.jaxpr
    kinds: list[Any] = [variable.aval for variable in jaxpr.invars]
    run = jax.jit(lambda *x: jax.core.eval_jaxpr(jaxpr, [], *x)[0])
    exported = jax.export.export(run, platforms=("cpu", "cuda", "tpu"))(*map(_example, kinds))
    return bytes(exported.serialize()), jax.tree.map(
        lambda x: np.asarray(x) if is_host_array(x) else x, function.arrays
    )


def from_stored(stored: bytes, arrays: list[Any]) -> Traced:
    exported = jax.export.deserialize(bytearray(stored))
    # StableHLO has no batching rule.
    whole = trace(
        jax.custom_batching.sequential_vmap(exported.call), *map(_example, exported.in_avals)
    ).program
    return Traced(arrays, Program(whole.jaxpr, whole.arguments[len(arrays) :], whole.results))


def _example(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
