"""Sweeps and Monte Carlo checks, spread over all devices."""

from lal_jax.parallel._coverage import CoverageCheck, check_coverage
from lal_jax.parallel._monte_carlo import Estimate, monte_carlo
from lal_jax.parallel._sweep import grid, sweep

__all__ = ["CoverageCheck", "Estimate", "check_coverage", "grid", "monte_carlo", "sweep"]
