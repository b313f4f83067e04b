"""Sweeps and Monte Carlo checks, spread over all devices."""

from lal_jax._runs.grids import Static, static
from lal_jax.parallel._cells import CellLabels, Cells, at_each_point, frame_of_cells, labels_of_outputs
from lal_jax.parallel._claim import Claim, Findings, as_claim
from lal_jax.parallel._coverage import check_coverage
from lal_jax.parallel._fixed import fixed_test
from lal_jax.parallel._grids import grid, random_grid
from lal_jax.parallel._join import join
from lal_jax.parallel._monte_carlo import Estimate, monte_carlo
from lal_jax.parallel._sweep import sweep
from lal_jax.parallel._table import group, table
from lal_jax.parallel._verdict import CoverageCheck, ToleranceCheck

__all__ = [
    "CellLabels",
    "Cells",
    "Claim",
    "CoverageCheck",
    "Estimate",
    "Findings",
    "Static",
    "ToleranceCheck",
    "as_claim",
    "at_each_point",
    "check_coverage",
    "fixed_test",
    "frame_of_cells",
    "grid",
    "group",
    "join",
    "labels_of_outputs",
    "monte_carlo",
    "random_grid",
    "static",
    "sweep",
    "table",
]
