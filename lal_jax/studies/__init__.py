"""Simulation studies over scenarios, and their performance measures."""

from lal_jax.studies._findings import Study
from lal_jax.studies._performance import performance
from lal_jax.studies._study import study

__all__ = ["Study", "performance", "study"]
