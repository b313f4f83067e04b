"""Train a population, drop the worst, and return the winner with its limit."""

from lal_jax.tuning._result import Tuning
from lal_jax.tuning._tune import tune

__all__ = ["Tuning", "tune"]
