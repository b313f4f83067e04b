"""Limits inside a training loop: a Flax metric and an Optax monitor."""

from lal_jax.training._evaluate import per_example_losses
from lal_jax.training._metric import LimitMetric
from lal_jax.training._monitor import MonitorReport, MonitorState, monitor, report

__all__ = ["LimitMetric", "MonitorReport", "MonitorState", "monitor", "per_example_losses", "report"]
