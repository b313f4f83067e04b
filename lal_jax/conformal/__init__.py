"""Intervals and label sets around a model's predictions, by conformal prediction."""

from lal_jax._core.ranks import Interval
from lal_jax.conformal._cross import jackknife_plus
from lal_jax.conformal._intervals import IntervalRule, fit_intervals, fit_quantile_intervals
from lal_jax.conformal._labels import LabelRule, fit_label_sets
from lal_jax.conformal._p_values import p_value
from lal_jax.conformal._summary import Summary, summarize

__all__ = [
    "Interval",
    "IntervalRule",
    "LabelRule",
    "Summary",
    "fit_intervals",
    "fit_label_sets",
    "fit_quantile_intervals",
    "jackknife_plus",
    "p_value",
    "summarize",
]
