"""What the detectors share."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import results
from lal_jax.online._state import Stream


@results.printable
class Alarms(NamedTuple):
    """A detector's verdict after each loss.

    Attributes:
        alarm: Whether the evidence has reached the threshold by then. Once set, it stays set.
        log_evidence: The natural logarithm of the evidence.
        log_threshold: The value at which `log_evidence` raises the alarm.
    """

    alarm: jax.Array
    log_evidence: jax.Array
    log_threshold: jax.Array

    def _shown(self) -> dict[str, Any]:
        raised = results.is_readable(self.alarm) and self.alarm.ndim == 1 and self.alarm.any()
        return {**self._asdict(), "first alarm's index": int(self.alarm.argmax()) if raised else None}


class Detector(Stream):
    @property
    def alarm(self) -> jax.Array:
        """Whether the alarm has been raised. Once set, it stays set."""
        return self._now().alarm

    @property
    def log_evidence(self) -> jax.Array:
        """The natural logarithm of the evidence after the losses so far."""
        return self._now().log_evidence

    def _verdict(self, alarm: jax.Array, log_evidence: jax.Array) -> Alarms:
        threshold = jnp.broadcast_to(self._threshold(), alarm.shape)
        return Alarms(alarm & self.settings["valid"], log_evidence, threshold)

    def _threshold(self) -> jax.Array:
        return -jnp.log(self.settings["level"])
