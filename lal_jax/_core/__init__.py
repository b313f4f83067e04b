"""What the methods share: input checks, levels and ranks, order statistics, and mapping in blocks."""

from lal_jax._core._blocks import any_in_batch, block_size, even_blocks, footprint, map_batches, map_blocks
from lal_jax._core._checks import (
    as_scalar,
    as_size,
    broadcast_shape,
    check_callable,
    require,
    require_finite,
    require_no_nan,
)
from lal_jax._core._cpu import pure_xla
from lal_jax._core._inputs import (
    AnyArray,
    ArrayLike,
    as_array,
    as_floats,
    as_key,
    as_mask,
    as_rows,
    check_broadcasts_to,
    common_dtype,
    is_concrete,
    replicate,
    with_ndim,
    with_trailing,
)
from lal_jax._core._levels import as_alpha, as_beta, as_m, is_probability
from lal_jax._core._numerics import bisect, integrate, matmul
from lal_jax._core._order import count_at_most
from lal_jax._core._pytree import pytree
from lal_jax._core._ranks import as_levels, calibration_sizes, miscoverage_at, ranks
from lal_jax._core._sample import Curve, Sample, Selection, as_sample, curve_of, limit_of, select_of

__all__ = [
    "AnyArray",
    "ArrayLike",
    "Curve",
    "Sample",
    "Selection",
    "any_in_batch",
    "as_alpha",
    "as_array",
    "as_beta",
    "as_floats",
    "as_key",
    "as_levels",
    "as_m",
    "as_mask",
    "as_rows",
    "as_sample",
    "as_scalar",
    "as_size",
    "bisect",
    "block_size",
    "broadcast_shape",
    "calibration_sizes",
    "check_broadcasts_to",
    "check_callable",
    "common_dtype",
    "count_at_most",
    "curve_of",
    "even_blocks",
    "footprint",
    "integrate",
    "is_concrete",
    "is_probability",
    "limit_of",
    "map_batches",
    "map_blocks",
    "matmul",
    "miscoverage_at",
    "pure_xla",
    "pytree",
    "ranks",
    "replicate",
    "require",
    "require_finite",
    "require_no_nan",
    "select_of",
    "with_ndim",
    "with_trailing",
]
