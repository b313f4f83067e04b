"""The switch between the CPU's forms of a computation and the accelerators'."""

from __future__ import annotations

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_pure_xla = jax.make_user_context(os.environ.get("LAL_JAX_PURE_XLA", "0") not in ("", "0"))
_stays_here = contextvars.ContextVar("lal_jax_export_stays_here", default=False)
KERNEL_NAMES = tuple(
    f"lal_{name}"
    for name in (
        "argsort", "conformal_counts", "least_squares", "log_sums", "nearest", "neighbor_counts",
        "random_words", "resampled_sums", "select", "sort",
    )
)  # fmt: skip


def pure_xla(enabled: bool = True) -> AbstractContextManager[None]:
    """Run on XLA alone, with none of the library's C++ kernels for the CPU.

    Results are the same, to rounding. `LAL_JAX_PURE_XLA=1` does this for a whole program.

    Args:
        enabled: False turns the kernels on again.

    Returns:
        A context manager.

    Examples:
        >>> with lal.pure_xla():
        ...     float(lal.limit(jnp.arange(1, 20), 0.1))
        18.0
    """
    return _pure_xla(enabled)


def is_pure_xla() -> bool:
    return _pure_xla.value


@contextlib.contextmanager
def exporting_for_here() -> Iterator[None]:
    """An export that stays in this process may hold the kernels, which lower in half the time."""
    token = _stays_here.set(True)
    try:
        yield
    finally:
        _stays_here.reset(token)


def export_stays_here() -> bool:
    return _stays_here.get()


def default_device() -> Any:
    """The one that `jax.default_device` has chosen, if any."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def platform_of(arrays: object = (), mesh: object = None) -> str:
    """What work on these arrays will be compiled for, such as "cpu", "cuda" or "tpu".

    A mesh decides, then an array that is committed to a device, then JAX's default.
    """
    if isinstance(mesh, jax.sharding.Mesh):
        return _lowering_name(mesh.devices.flat[0])
    for array in jax.tree.leaves(arrays):
        if is_committed(array):
            return platform_of_array(array)
    return _lowering_name(default_device() or jax.local_devices()[0])


def platform_of_array(array: jax.Array) -> str:
    return _lowering_name(next(iter(array.sharding.device_set)))


def _lowering_name(device: Any) -> str:
    """Devices say "gpu" for both makers."""
    name: str = device.platform
    return jax.export.default_export_platform() if name == "gpu" else name


def is_committed(array: object) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed


def for_each_platform(work: Callable[[bool], Any]) -> Any:
    """`work(on_cpu)`. Both forms are traced, since the platform is known only at compilation."""
    return jax.lax.platform_dependent(cpu=lambda: work(True), default=lambda: work(False))


def is_staging() -> bool:
    """Whether this call is being traced into a program, even if its arguments are concrete."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def array_module(*arrays: object) -> Any:
    """NumPy if these are all its own, and otherwise `jax.numpy`."""
    leaves = (x for x in jax.tree.leaves(arrays) if not isinstance(x, np.ndarray))
    return jnp if any(isinstance(x, jax.Array) for x in leaves) else np


def stop_gradient(array: Any) -> Any:
    """It leaves NumPy's arrays in NumPy."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array
