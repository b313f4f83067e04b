"""Proper scoring rules and plain losses: the losses to pass to `lal.limit`.

Each takes the observations first, and returns one score for each. Lower is better. A *proper* score is least,
in expectation, for the true distribution.

Members, components and classes lie along the last axis. The other axes broadcast, as long as one argument has
the full shape. So all observations can share a forecast, but `(n, 1)` against `(n,)` is an error.
"""

from lal_jax.scores._averages import Average, difference, mean
from lal_jax.scores._classification import (
    brier,
    brier_categorical,
    log_binary,
    log_categorical,
    misclassification,
    ranked_probability,
    zero_one,
)
from lal_jax.scores._counts import log_negative_binomial, log_poisson
from lal_jax.scores._ensemble import crps_ensemble, threshold_crps
from lal_jax.scores._errors import (
    absolute_error,
    interval,
    overshoot,
    pinball,
    squared_error,
    undershoot,
    weighted_interval,
)
from lal_jax.scores._families import (
    crps_gamma,
    crps_laplace,
    crps_logistic,
    crps_lognormal,
    crps_t,
    log_gamma,
    log_laplace,
    log_logistic,
    log_lognormal,
    log_t,
)
from lal_jax.scores._normal import (
    crps_normal,
    crps_normal_mixture,
    dawid_sebastiani,
    log_multivariate_normal,
    log_normal,
    log_normal_mixture,
)
from lal_jax.scores._vectors import energy, variogram

__all__ = [
    "Average",
    "absolute_error",
    "brier",
    "brier_categorical",
    "crps_ensemble",
    "crps_gamma",
    "crps_laplace",
    "crps_logistic",
    "crps_lognormal",
    "crps_normal",
    "crps_normal_mixture",
    "crps_t",
    "dawid_sebastiani",
    "difference",
    "energy",
    "interval",
    "log_binary",
    "log_categorical",
    "log_gamma",
    "log_laplace",
    "log_logistic",
    "log_lognormal",
    "log_multivariate_normal",
    "log_negative_binomial",
    "log_normal",
    "log_normal_mixture",
    "log_poisson",
    "log_t",
    "mean",
    "misclassification",
    "overshoot",
    "pinball",
    "ranked_probability",
    "squared_error",
    "threshold_crps",
    "undershoot",
    "variogram",
    "weighted_interval",
    "zero_one",
]
