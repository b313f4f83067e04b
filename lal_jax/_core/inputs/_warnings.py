"""The one category of the library's warnings."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from lal_jax._core import programs

_LIBRARIES = ("lal_jax", "jax", "flax", "optax", "contextlib", "functools")


@programs.public("lal_jax")
class UsageWarning(RuntimeWarning):
    """A call ran, but may not mean what was intended, or its answer is of no use."""


def warn(message: str) -> None:
    """Warn at the user's own line, however many frames of ours and of JAX lie in between."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UsageWarning, stacklevel=level)
