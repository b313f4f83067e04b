"""Levels and ranks, the way from a sample to its limit, and picks among samples."""

from lal_jax._core.ranks._corrections import (
    CORRECTIONS,
    NO_SCORE_WITH_SPLIT,
    Assessment,
    Correction,
    CorrectionName,
    as_seed,
    corrections_for,
    warn_if_too_few,
)
from lal_jax._core.ranks._groups import Groups, as_groups, as_indices, group_names
from lal_jax._core.ranks._host_ranks import least
from lal_jax._core.ranks._interval import Interval, as_range, as_scale, residuals, widened
from lal_jax._core.ranks._levels import alpha_ratio, as_alpha, as_beta, as_future, is_fraction, is_probability
from lal_jax._core.ranks._means import KEY_BITS, Doubt, clear_margin, doubt_of, key_of, mean_of, value_of
from lal_jax._core.ranks._picking import Selection, select_of
from lal_jax._core.ranks._priority import Priority, RuleName
from lal_jax._core.ranks._ranks import Levels, as_levels, calibration_sizes, limit_ranks, miscoverage_at
from lal_jax._core.ranks._sample import (
    Curve,
    Sample,
    as_sample,
    curve_of,
    limit_for_user,
    limit_of,
    take_ranks,
    warn_if_all_infinite,
    warn_if_examples_in_rows,
    warn_if_transposed,
)
from lal_jax._core.ranks._tail_mean import BEST_CUT
from lal_jax._core.ranks._weighted import weigh, weighted_limits
