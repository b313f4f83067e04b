"""Train a population, drop the worst, and return the winner with its limit."""

from lal_jax.tuning._halving import tune
from lal_jax.tuning._search import Search

__all__ = ["Search", "tune"]
