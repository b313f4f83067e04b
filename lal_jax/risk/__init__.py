"""Thresholds and configurations whose risk is under control."""

from lal_jax.risk._calibrate import Calibration, calibrate
from lal_jax.risk._certify import Certificate, certify

__all__ = ["Calibration", "Certificate", "calibrate", "certify"]
