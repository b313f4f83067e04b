"""Bounds on a mean and on a binomial rate, and the limits for clusters that rest on them."""

from lal_jax._core.bounds._binomial import exact_interval
from lal_jax._core.bounds._bounded import Bounded, Units, as_bounded, check_mean_method, mean_limits
from lal_jax._core.bounds._clustered import (
    Grouping,
    as_clustered,
    check_clustered_correction,
    clustered_limits,
    refuse_unclustered,
)
from lal_jax._core.bounds._means import MeanMethod, binomial_log_p
