"""Traced functions as bytes, for results that are pickled. A jaxpr cannot be pickled, but StableHLO lasts."""

from __future__ import annotations

import jax

from lal_jax._core.programs._tracing import Traced, trace


def to_bytes(function: Traced) -> bytes:
    """The function with its arrays, for every platform. JAX refuses one that calls back to Python."""
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in function.program.arguments]
    exporter = jax.export.export(jax.jit(lambda *x: function(*x)), platforms=("cpu", "cuda", "tpu"))
    return bytes(exporter(*examples).serialize())


def from_bytes(stored: bytes) -> Traced:
    exported = jax.export.deserialize(bytearray(stored))
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in exported.in_avals]
    # StableHLO has no batching rule.
    return trace(jax.custom_batching.sequential_vmap(exported.call), *examples)
