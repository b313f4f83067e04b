"""The names of the fitted columns, for checks of queries and for a plot's axes."""

from __future__ import annotations

from typing import TypeVar

from lal_jax._core import inputs

T = TypeVar("T")


def remember_names(model: T, points: object) -> T:
    """Note a frame's columns, or a series' name. Queries need not share that name, so it is kept apart."""
    name = getattr(points, "name", None)
    if isinstance(name, str):
        vars(model)["_name"] = name
    return inputs.remember_columns(model, points)
