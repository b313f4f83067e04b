"""Users' functions, taken whole; blocks; sharding; and what the platform offers."""

from lal_jax._core.programs._blocks import (
    BlockSize,
    any_in_batch,
    block_size,
    block_size_for,
    divide_up,
    even_blocks,
    map_batches,
    map_blocks,
    map_slices,
    with_block_size,
)
from lal_jax._core.programs._compiling import Compiled, Kernel, is_transformed
from lal_jax._core.programs._functions import Traced, check_function, like, trace
from lal_jax._core.programs._machine import (
    check_fits,
    core_count,
    device_memory,
    host_memory,
    size_in_bytes,
)
from lal_jax._core.programs._needs import Needs, needs_of
from lal_jax._core.programs._platform import (
    KERNEL_NAMES,
    array_module,
    default_device,
    export_stays_here,
    for_each_platform,
    is_pure_xla,
    is_staging,
    platform_of,
    pure_xla,
    stop_gradient,
)
from lal_jax._core.programs._sharding import (
    arrays_in,
    by_shards,
    is_spread,
    keeps_sharding,
    stays_on_device,
    to_host,
    varying_together,
)
from lal_jax._core.programs._storing import as_traced, from_stored, to_stored, trace_for_later
