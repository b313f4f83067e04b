"""Proper scoring rules and plain losses: observation first, unreduced, and lower is better."""

from lal_jax.scores._counts import log_negative_binomial, log_poisson
from lal_jax.scores._ensemble import crps_ensemble
from lal_jax.scores._errors import absolute_error, interval, overshoot, pinball, squared_error, undershoot
from lal_jax.scores._labels import (
    brier,
    brier_categorical,
    log_binary,
    log_categorical,
    misclassification,
    zero_one,
)
from lal_jax.scores._normal import (
    crps_normal,
    crps_normal_mixture,
    dawid_sebastiani,
    log_multivariate_normal,
    log_normal,
    log_normal_mixture,
)
from lal_jax.scores._summary import Average, difference, mean

__all__ = [
    "Average",
    "absolute_error",
    "brier",
    "brier_categorical",
    "crps_ensemble",
    "crps_normal",
    "crps_normal_mixture",
    "dawid_sebastiani",
    "difference",
    "interval",
    "log_binary",
    "log_categorical",
    "log_multivariate_normal",
    "log_negative_binomial",
    "log_normal",
    "log_normal_mixture",
    "log_poisson",
    "mean",
    "misclassification",
    "overshoot",
    "pinball",
    "squared_error",
    "undershoot",
    "zero_one",
]
