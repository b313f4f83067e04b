"""Limits and intervals for a least-squares fit's next point, from the training data alone."""

from lal_jax.least_squares._fit import Fit, fit
from lal_jax.least_squares._interval import interval
from lal_jax.least_squares._model_choice import select
from lal_jax.least_squares._ridge import RidgePath, ridge_path
from lal_jax.least_squares._tune import TunedFit, tune

__all__ = ["Fit", "RidgePath", "TunedFit", "fit", "interval", "ridge_path", "select", "tune"]
