"""The CPU kernels in C++, their loader, and the random draws that they speed up."""

from lal_jax._core.native._calls import call, on_cpu_or
from lal_jax._core.native._host import host_call, on_host_or_jit
from lal_jax._core.native._library import has_kernels
from lal_jax._core.native._threefry import random_words, with_fast_draws

__all__ = [
    "call",
    "has_kernels",
    "host_call",
    "on_cpu_or",
    "on_host_or_jit",
    "random_words",
    "with_fast_draws",
]
