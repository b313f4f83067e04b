"""Train a population, drop the worst, and return the winner with its limit."""

from lal_jax.tuning._result import Search
from lal_jax.tuning._tune import tune

__all__ = ["Search", "tune"]
