"""Levels and ranks, and the way from a sample to its limit."""

from lal_jax._core.guarantees._interval import Interval
from lal_jax._core.guarantees._levels import (
    alpha_ratio,
    as_alpha,
    as_beta,
    as_future,
    as_m,
    is_fraction,
    is_probability,
)
from lal_jax._core.guarantees._means import MEAN_BOUNDS
from lal_jax._core.guarantees._picking import (
    CORRECTIONS,
    Correction,
    Selection,
    Standing,
    as_seed,
    select_of,
    standing_of,
    warn_if_too_few,
)
from lal_jax._core.guarantees._ranks import Levels, as_levels, calibration_sizes, limit_ranks, miscoverage_at
from lal_jax._core.guarantees._sample import (
    Curve,
    Sample,
    as_sample,
    curve_of,
    limit_for_user,
    limit_of,
    take_ranks,
    warn_if_all_infinite,
    warn_if_transposed,
)
from lal_jax._core.guarantees._tail_mean import BEST_CUT
from lal_jax._core.guarantees._weighted import weigh, weighted_limits

__all__ = [
    "BEST_CUT",
    "CORRECTIONS",
    "MEAN_BOUNDS",
    "Correction",
    "Curve",
    "Interval",
    "Levels",
    "Sample",
    "Selection",
    "Standing",
    "alpha_ratio",
    "as_alpha",
    "as_beta",
    "as_future",
    "as_levels",
    "as_m",
    "as_sample",
    "as_seed",
    "calibration_sizes",
    "curve_of",
    "is_fraction",
    "is_probability",
    "limit_for_user",
    "limit_of",
    "limit_ranks",
    "miscoverage_at",
    "select_of",
    "standing_of",
    "take_ranks",
    "warn_if_all_infinite",
    "warn_if_too_few",
    "warn_if_transposed",
    "weigh",
    "weighted_limits",
]
