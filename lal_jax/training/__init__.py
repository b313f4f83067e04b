"""Limits inside a training loop: a tracker, an Optax monitor and a Flax metric."""

from lal_jax.training import _monitor
from lal_jax.training._metric import LimitMetric
from lal_jax.training._monitor import MonitorState, monitor
from lal_jax.training._per_example import per_example_losses
from lal_jax.training._report import MonitorReport, latest, report
from lal_jax.training._smooth_quantile import smooth_quantile
from lal_jax.training._tracker import Tracker
from lal_jax.training._watch import watch as watch  # public as lal.watch

vars(_monitor)["MonitorReport"] = MonitorReport  # where pickles of format 1 look for it

__all__ = [
    "LimitMetric",
    "MonitorReport",
    "MonitorState",
    "Tracker",
    "latest",
    "monitor",
    "per_example_losses",
    "report",
    "smooth_quantile",
]
