"""Sets that hold the next point with probability 1 - alpha (Lei, Robins and Wasserman, 2013)."""

from lal_jax.density._model import KernelModel, fit
from lal_jax.density._model import Set as Set  # for `plot`
from lal_jax.density._neighbors import NeighborModel, fit_neighbors
from lal_jax.density._tune import Tuning, tune
from lal_jax.density._volume import Volume

__all__ = ["KernelModel", "NeighborModel", "Tuning", "Volume", "fit", "fit_neighbors", "tune"]
