"""Pictures. Every function returns the axes that it drew on."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("lal_jax.plot needs matplotlib. Install it, or the `plot` extra.") from error

from lal_jax.plot._certificates import risk
from lal_jax.plot._conditional import conditional_coverage
from lal_jax.plot._coverage import coverage
from lal_jax.plot._curve import curve
from lal_jax.plot._history import history
from lal_jax.plot._power import power
from lal_jax.plot._quantile_band import band
from lal_jax.plot._scenarios import study
from lal_jax.plot._searches import sweep
from lal_jax.plot._sets import sets, volumes
from lal_jax.plot._time_series import evidence, stream
from lal_jax.plot._tuning import tuning
from lal_jax.plot._validation import intervals

__all__ = [
    "band",
    "conditional_coverage",
    "coverage",
    "curve",
    "evidence",
    "history",
    "intervals",
    "power",
    "risk",
    "sets",
    "stream",
    "study",
    "sweep",
    "tuning",
    "volumes",
]
