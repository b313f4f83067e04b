"""How much memory and how many cores there are, and the refusal of what cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_ASSUMED = 16 * 10**9  # for a device that does not say


def device_memory(on_cpu: bool) -> int:
    """The bytes of one device. On a CPU that is the host's memory, or its container's."""
    if not on_cpu:
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED)
    return _host_memory()


@functools.cache
def _host_memory() -> int:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", path).read_text()))
    return min(limits, default=_ASSUMED)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def size_in_bytes(tree: object) -> int:
    """Of arrays, or of their types."""
    arrays = (x for x in jax.tree.leaves(tree) if hasattr(x, "shape") and hasattr(x, "dtype"))
    return sum(math.prod(x.shape) * getattr(x.dtype, "itemsize", 0) for x in arrays)


def check_fits(size: int, what: str, advice: str) -> None:
    if size > (room := max(device_memory(True), device_memory(jax.default_backend() == "cpu"))):
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB, and there are {room / 1e9:,.0f} GB. {advice}"
        )
