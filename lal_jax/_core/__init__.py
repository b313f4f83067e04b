"""What the methods share: input checks, levels and ranks, order statistics, and mapping in blocks."""

from lal_jax._core._checks import as_size, broadcast_shape, require, require_no_nan
from lal_jax._core._cpu import pure_xla
from lal_jax._core._inputs import (
    AnyArray,
    ArrayLike,
    as_array,
    as_floats,
    is_concrete,
    replicate,
    with_ndim,
    with_trailing,
)
from lal_jax._core._levels import as_beta, as_m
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
    "as_array",
    "as_beta",
    "as_floats",
    "as_levels",
    "as_m",
    "as_sample",
    "as_size",
    "broadcast_shape",
    "calibration_sizes",
    "count_at_most",
    "curve_of",
    "is_concrete",
    "limit_of",
    "miscoverage_at",
    "pure_xla",
    "pytree",
    "ranks",
    "replicate",
    "require",
    "require_no_nan",
    "select_of",
    "with_ndim",
    "with_trailing",
]
