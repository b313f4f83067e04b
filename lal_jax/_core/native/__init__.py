"""The CPU kernels in C++, their loader, and the random draws that they speed up."""

from lal_jax._core.native._calls import call, on_cpu_or
from lal_jax._core.native._library import has_kernels, host_call, is_for_host, on_host_or_jit
from lal_jax._core.native._threefry import as_fast_key, random_words
