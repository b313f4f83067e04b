"""Limits on a least-squares fit's next cost, from the training data alone (Carè, Garatti and Campi)."""

from lal_jax.least_squares._fit import Fit, fit
from lal_jax.least_squares._model_choice import select
from lal_jax.least_squares._ridge import RidgePath, ridge_path

__all__ = ["Fit", "RidgePath", "fit", "ridge_path", "select"]
