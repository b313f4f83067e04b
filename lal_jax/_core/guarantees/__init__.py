"""Levels and ranks, and the way from a sample to its limit."""

from lal_jax._core.guarantees._bounded import Bounded, Units, as_bounded, check_mean_method, mean_limits
from lal_jax._core.guarantees._clustered import (
    Grouping,
    as_clustered,
    clustered_limits,
    refuse_unclustered,
    warn_if_too_few_clusters,
)
from lal_jax._core.guarantees._host_ranks import least
from lal_jax._core.guarantees._interval import Interval, as_range, as_scale, residuals, widened
from lal_jax._core.guarantees._levels import (
    alpha_ratio,
    as_alpha,
    as_beta,
    as_future,
    as_m,
    is_fraction,
    is_probability,
)
from lal_jax._core.guarantees._picking import (
    CORRECTIONS,
    Correction,
    Selection,
    Standing,
    as_seed,
    select_by,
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
    "Bounded",
    "Correction",
    "Curve",
    "Grouping",
    "Interval",
    "Levels",
    "Sample",
    "Selection",
    "Standing",
    "Units",
    "alpha_ratio",
    "as_alpha",
    "as_beta",
    "as_bounded",
    "as_clustered",
    "as_future",
    "as_levels",
    "as_m",
    "as_range",
    "as_sample",
    "as_scale",
    "as_seed",
    "calibration_sizes",
    "check_mean_method",
    "clustered_limits",
    "curve_of",
    "is_fraction",
    "is_probability",
    "least",
    "limit_for_user",
    "limit_of",
    "limit_ranks",
    "mean_limits",
    "miscoverage_at",
    "refuse_unclustered",
    "residuals",
    "select_by",
    "select_of",
    "standing_of",
    "take_ranks",
    "warn_if_all_infinite",
    "warn_if_too_few",
    "warn_if_too_few_clusters",
    "warn_if_transposed",
    "weigh",
    "weighted_limits",
    "widened",
]
