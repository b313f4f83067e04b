"""Users' functions as compiled programs: tracing, blocks, random draws, and the pytrees that they pass."""

from lal_jax._core.programs._blocks import (
    any_in_batch,
    block_size,
    even_blocks,
    largest_array,
    map_batches,
    map_blocks,
)
from lal_jax._core.programs._compiling import jit_traced
from lal_jax._core.programs._overflow import integer_overflow
from lal_jax._core.programs._platform import is_pure_xla, pure_xla, tuning_for_cpu
from lal_jax._core.programs._pytree import public, pytree, static_field
from lal_jax._core.programs._storing import from_stored, to_stored
from lal_jax._core.programs._threefry import random_words, with_fast_draws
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
    "Traced",
    "any_in_batch",
    "block_size",
    "check_function",
    "even_blocks",
    "from_stored",
    "integer_overflow",
    "is_pure_xla",
    "jit_traced",
    "largest_array",
    "like",
    "map_batches",
    "map_blocks",
    "public",
    "pure_xla",
    "pytree",
    "random_words",
    "static_field",
    "to_stored",
    "trace",
    "trace_for_later",
    "trace_for_now",
    "tuning_for_cpu",
    "varying_together",
    "with_fast_draws",
]
