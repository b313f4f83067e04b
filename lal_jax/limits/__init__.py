"""Level-alpha limits on a model's next losses (Hult, Zachariah and Stoica, 2023)."""

from lal_jax._core import Curve, Selection
from lal_jax.limits._buffer import LossBuffer
from lal_jax.limits._limit import curve, exceedance, limit, select
from lal_jax.limits._planning import min_calibration_size, miscoverage, rank

__all__ = [
    "Curve",
    "LossBuffer",
    "Selection",
    "curve",
    "exceedance",
    "limit",
    "min_calibration_size",
    "miscoverage",
    "rank",
    "select",
]
