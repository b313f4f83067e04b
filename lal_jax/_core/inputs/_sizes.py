"""Whole numbers that set a shape or a loop's length, and the most that each may be."""

from __future__ import annotations

import numbers
from typing import Any, cast

import numpy as np

from lal_jax._core.inputs._checks import require_concrete

# docs/contract.md lists these. Counts are 32-bit integers, and the others are set by time or memory.
MOST = {
    "capacity": 2 * 10**9,
    "delay": 10**8,
    "discard": 10**9,
    "every": 2 * 10**9,
    "free_labels": 2 * 10**9,
    "max_evaluations": 10**7,
    "n": 10**9,
    "n_groups": 10**7,
    "n_inner": 10**6,
    "n_points": 10**8,
    "n_resamples": 10**8,
    "n_runs": 2 * 10**9,
    "n_samples": 10**9,
    "n_steps": 2 * 10**9,
    "window": 10**8,
    "the number of points in a grid": 10**8,
    "the number of values from an iterator": 10**6,
    "the number of values on a static axis": 10**7,
    "the number of combinations of static values": 10**4,
    "the number of models": 2_000,
    "the smaller of n and m": 10**12,
}


def check_size(size: float, name: str, advice: str = "") -> None:
    if size > MOST.get(name, size):
        raise ValueError(f"{name} must be at most {MOST[name]:,}, got {size:,}. {advice}".strip())


def as_size(value: Any, name: str, minimum: int = 1) -> int:
    require_concrete(f"{name} sets a shape, so it cannot be traced. Pass a Python integer.", value)
    number = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number).is_integer():
        got = repr(number) if np.isscalar(number) else f"a {type(number).__name__}"
        raise TypeError(f"{name} must be a whole number, got {got}.")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    check_size(cast(float, number), name)
    return int(float(number)) if isinstance(number, float) else int(number)  # type: ignore[call-overload]
