"""How much memory and how many cores there are, and the refusal of what cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from lal_jax._core.programs._platform import platform_of

_ASSUMED = 16 * 10**9  # for a device that does not say


def device_memory(on_cpu: bool) -> int:
    """The bytes of one device."""
    if on_cpu:
        return host_memory()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED)


def host_memory() -> int:
    """The bytes of the host, or of its container, job or process."""
    return min([_container_memory(), *_process_limits()])


def _process_limits() -> list[int]:
    """What `ulimit -v` and `ulimit -d` allow."""
    if sys.platform == "win32":
        return []
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


@functools.cache
def _container_memory(root: Path = Path("/")) -> int:
    limits = [
        int(x) for (x,) in _settings(root, "memory", ["memory.max"], ["memory.limit_in_bytes"]) if x != "max"
    ]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=_ASSUMED)


def core_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_core_quotas()])


@functools.cache
def _core_quotas(root: Path = Path("/")) -> list[int]:
    quotas = _settings(root, "cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota not in ("max", "-1")]


def _settings(root: Path, controller: str, unified: list[str], older: list[str]) -> Iterator[list[str]]:
    """The words in these files of the process's own cgroup, where Slurm limits a job, and of each above."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                folder = root / "sys/fs/cgroup" / (controller if controllers else "") / group
                with contextlib.suppress(OSError):
                    yield " ".join(
                        (folder / name).read_text() for name in (older if controllers else unified)
                    ).split()


def size_in_bytes(tree: object) -> int:
    """Of arrays, or of their types."""
    arrays = (x for x in jax.tree.leaves(tree) if hasattr(x, "shape") and hasattr(x, "dtype"))
    return sum(math.prod(x.shape) * getattr(x.dtype, "itemsize", 0) for x in arrays)


def check_fits(size: int, what: str, advice: str, *, on_host: bool = False) -> None:
    """Refuse what the default device cannot hold, or with `on_host` what the host cannot."""
    is_host = on_host or platform_of() == "cpu"
    if size > (room := device_memory(is_host)):
        where = "" if is_host else " on the device"
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB, and there are {room / 1e9:,.0f} GB{where}. {advice}"
        )
