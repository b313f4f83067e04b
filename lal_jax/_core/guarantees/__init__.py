"""Levels and ranks, and the way from a sample to its limit."""

from lal_jax._core.guarantees._interval import Interval
from lal_jax._core.guarantees._levels import alpha_ratio, as_alpha, as_beta, as_m, is_fraction, is_probability
from lal_jax._core.guarantees._ranks import Levels, as_levels, calibration_sizes, limit_ranks, miscoverage_at
from lal_jax._core.guarantees._sample import (
    Curve,
    Sample,
    Selection,
    as_sample,
    curve_of,
    limit_of,
    select_of,
    take_ranks,
)

__all__ = [
    "Curve",
    "Interval",
    "Levels",
    "Sample",
    "Selection",
    "alpha_ratio",
    "as_alpha",
    "as_beta",
    "as_levels",
    "as_m",
    "as_sample",
    "calibration_sizes",
    "curve_of",
    "is_fraction",
    "is_probability",
    "limit_of",
    "limit_ranks",
    "miscoverage_at",
    "select_of",
    "take_ranks",
]
