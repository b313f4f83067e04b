"""Levels and ranks, and the way from a sample to its limit."""

from lal_jax._core.guarantees._interval import Interval
from lal_jax._core.guarantees._levels import alpha_ratio, as_alpha, as_beta, as_m, is_fraction, is_probability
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
    limit_of,
    take_ranks,
)
from lal_jax._core.guarantees._tail_mean import BEST_CUT

__all__ = [
    "BEST_CUT",
    "CORRECTIONS",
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
    "as_levels",
    "as_m",
    "as_sample",
    "as_seed",
    "calibration_sizes",
    "curve_of",
    "is_fraction",
    "is_probability",
    "limit_of",
    "limit_ranks",
    "miscoverage_at",
    "select_of",
    "standing_of",
    "take_ranks",
    "warn_if_too_few",
]
