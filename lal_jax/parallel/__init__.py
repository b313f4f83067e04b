"""Sweeps and Monte Carlo checks, spread over all devices."""

from lal_jax._runs.grids import Static, static
from lal_jax.parallel._coverage import check_coverage
from lal_jax.parallel._grids import grid, random_grid
from lal_jax.parallel._join import join
from lal_jax.parallel._monte_carlo import Estimate, monte_carlo
from lal_jax.parallel._sweep import sweep
from lal_jax.parallel._table import group, table
from lal_jax.parallel._verdict import CoverageCheck

__all__ = [
    "CoverageCheck",
    "Estimate",
    "Static",
    "check_coverage",
    "grid",
    "group",
    "join",
    "monte_carlo",
    "random_grid",
    "static",
    "sweep",
    "table",
]
