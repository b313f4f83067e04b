"""Users' functions as compiled programs: tracing, blocks, random draws, and the pytrees that they pass."""

from lal_jax._core.programs._blocks import (
    any_in_batch,
    block_size,
    even_blocks,
    largest_array,
    map_batches,
    map_blocks,
)
from lal_jax._core.programs._functions import as_function
from lal_jax._core.programs._platform import is_pure_xla, pure_xla, tuning_for_cpu
from lal_jax._core.programs._pytree import pytree, static_field
from lal_jax._core.programs._threefry import random_words, with_fast_draws

__all__ = [
    "any_in_batch",
    "as_function",
    "block_size",
    "even_blocks",
    "is_pure_xla",
    "largest_array",
    "map_batches",
    "map_blocks",
    "pure_xla",
    "pytree",
    "random_words",
    "static_field",
    "tuning_for_cpu",
    "with_fast_draws",
]
