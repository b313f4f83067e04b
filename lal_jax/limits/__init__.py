"""Level-alpha limits on a model's next losses (Hult, Zachariah and Stoica, 2023)."""

from lal_jax._core.ranks import Curve, Selection
from lal_jax.limits._band import Band, band
from lal_jax.limits._buffer import LossBuffer
from lal_jax.limits._cluster_limit import cluster_limit
from lal_jax.limits._cvar import cvar_limit
from lal_jax.limits._limit import curve, exceedance, limit
from lal_jax.limits._mean import mean_limit
from lal_jax.limits._planning import min_calibration_size, miscoverage, rank
from lal_jax.limits._select import NamedSelection, select
from lal_jax.limits._sides import lower_limit, two_sided_limits
from lal_jax.limits._weighted_limit import weighted_limit

__all__ = [
    "Band",
    "Curve",
    "LossBuffer",
    "NamedSelection",
    "Selection",
    "band",
    "cluster_limit",
    "curve",
    "cvar_limit",
    "exceedance",
    "limit",
    "lower_limit",
    "mean_limit",
    "min_calibration_size",
    "miscoverage",
    "rank",
    "select",
    "two_sided_limits",
    "weighted_limit",
]
