"""Kernels inside compiled programs. Each has a form in XLA, which is its reference and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from lal_jax._core import programs
from lal_jax._core.native._library import has_kernels


def on_cpu_or(xla: Callable[..., Any], kernel: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`kernel(*arrays)` when compiled for a CPU, and `xla(*arrays)` elsewhere. Kernels count in 32 bits."""
    if programs.is_spread(*arrays):  # the compiler would gather a kernel's operands
        return xla(*arrays)
    if not has_kernels() or any(x.size == 0 or max(x.shape, default=0) >= 2**31 for x in arrays):
        return xla(*arrays)
    return lax.platform_dependent(*arrays, cpu=kernel, default=xla)


def call(name: str, results: Any, *arrays: jax.Array, by_rows: bool = False, **options: Any) -> Any:
    """A kernel that works `by_rows` takes a batch as more rows. For the others `vmap` is a loop."""
    method = "broadcast_all" if by_rows else "sequential"
    outputs = jax.ffi.ffi_call(f"lal_{name}", results, vmap_method=method)(*arrays, **options)
    return programs.varying_together(outputs, arrays)


def with_derivative_of(xla: Callable[..., Any], kernel: Callable[..., Any]) -> Callable[..., Any]:
    differentiable = jax.custom_jvp(kernel)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(xla, primals, tangents))
    return differentiable
