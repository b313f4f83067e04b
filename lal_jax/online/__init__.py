"""Streams of losses: limits that can be watched, limits that adapt, and alarms."""

from lal_jax.online._adaptive_limit import AdaptiveLimit
from lal_jax.online._alarms import Alarms
from lal_jax.online._drift import ChangeDetector, DriftDetector, detect_change, detect_drift
from lal_jax.online._mean_sequence import MeanSequence, mean_sequence
from lal_jax.online._quantiles import LimitSequence, limit_sequence
from lal_jax.online._risk import RiskDetector, detect_risk
from lal_jax.online._tracking import track, track_intervals

__all__ = [
    "AdaptiveLimit",
    "Alarms",
    "ChangeDetector",
    "DriftDetector",
    "LimitSequence",
    "MeanSequence",
    "RiskDetector",
    "detect_change",
    "detect_drift",
    "detect_risk",
    "limit_sequence",
    "mean_sequence",
    "track",
    "track_intervals",
]
