"""The result that intervals of every kind share."""

from __future__ import annotations

from typing import NamedTuple

import jax

from lal_jax._core import programs


@programs.public("lal_jax.conformal")
class Interval(NamedTuple):
    """Both ends belong to the interval."""

    low: jax.Array
    high: jax.Array
