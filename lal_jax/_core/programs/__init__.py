"""Users' functions as compiled programs: tracing, blocks, random draws, and the pytrees that they pass."""

from lal_jax._core.programs._blocks import (
    BlockSize,
    any_in_batch,
    block_size,
    block_size_for,
    even_blocks,
    map_batches,
    map_blocks,
    map_slices,
    with_block_size,
)
from lal_jax._core.programs._compiling import Kernel, jit_traced
from lal_jax._core.programs._digest import digest, to_host
from lal_jax._core.programs._memory import check_fits, core_count, device_memory, size_in_bytes
from lal_jax._core.programs._needs import Needs, can_run_in_threads, needs_of
from lal_jax._core.programs._overflow import integer_overflow
from lal_jax._core.programs._platform import (
    array_module,
    for_each_platform,
    is_pure_xla,
    is_staging,
    pure_xla,
    stop_gradient,
)
from lal_jax._core.programs._printing import is_readable
from lal_jax._core.programs._pytree import public, pytree, static_field
from lal_jax._core.programs._sharding import by_shards, is_spread, keeps_sharding
from lal_jax._core.programs._storing import from_stored, to_stored
from lal_jax._core.programs._tracing import (
    Traced,
    check_function,
    like,
    trace,
    trace_for_later,
    trace_for_now,
    varying_together,
)

__all__ = [
    "BlockSize",
    "Kernel",
    "Needs",
    "Traced",
    "any_in_batch",
    "array_module",
    "block_size",
    "block_size_for",
    "by_shards",
    "can_run_in_threads",
    "check_fits",
    "check_function",
    "core_count",
    "device_memory",
    "digest",
    "even_blocks",
    "for_each_platform",
    "from_stored",
    "integer_overflow",
    "is_pure_xla",
    "is_readable",
    "is_spread",
    "is_staging",
    "jit_traced",
    "keeps_sharding",
    "like",
    "map_batches",
    "map_blocks",
    "map_slices",
    "needs_of",
    "public",
    "pure_xla",
    "pytree",
    "size_in_bytes",
    "static_field",
    "stop_gradient",
    "to_host",
    "to_stored",
    "trace",
    "trace_for_later",
    "trace_for_now",
    "varying_together",
    "with_block_size",
]
