"""Pictures. Every function returns the axes that it drew on."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("lal_jax.plot needs matplotlib. Install it, or the `plot` extra.") from error

from lal_jax.plot._band import band
from lal_jax.plot._curve import curve
from lal_jax.plot._power import power
from lal_jax.plot._risk import risk
from lal_jax.plot._runs import coverage, history
from lal_jax.plot._sets import sets, volumes
from lal_jax.plot._stream import evidence, stream
from lal_jax.plot._sweep import sweep

__all__ = [
    "band",
    "coverage",
    "curve",
    "evidence",
    "history",
    "power",
    "risk",
    "sets",
    "stream",
    "sweep",
    "volumes",
]
