"""An axis of a grid, as places along a side of a picture."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lal_jax._core import inputs
from lal_jax._runs.grids import Gap
from lal_jax.parallel import static
from lal_jax.plot._text import as_typed


class Column(NamedTuple):
    name: str
    places: np.ndarray
    ticks: list[str] | None = None  # for places 0, 1, ... that stand for other values

    def as_cells(self) -> Column:
        distinct, places = np.unique(self.places, return_inverse=True)
        return Column(self.name, places, self.ticks or [f"{x:.3g}" for x in distinct])

    def label(self, ax: Axes, side: str, log: bool) -> None:
        ax.set(**{f"{side}label": as_typed(self.name)})
        if self.ticks:
            every = -(-len(self.ticks) // 30)
            texts = [as_typed(tick) for tick in self.ticks[::every]]
            getattr(ax, f"set_{side}ticks")(range(0, len(self.ticks), every), texts)
        elif log and (self.places > 0).all():
            ax.set(**{f"{side}scale": "log"})


def as_column(name: str, values: Any) -> Column:
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    listed = [None if x is Gap.ABSENT else x for x in listed]
    numbers = [x for x in listed if x is not None]
    if numbers and len(numbers) < len(listed) and all(type(x) in (int, float) for x in numbers):
        return _with_none(name, np.array(listed, float))
    if (
        all(isinstance(x, int | float | np.number) and not isinstance(x, bool) for x in listed)
        or np.ndim(getattr(values, "T", 0)) > 1
    ):
        return Column(name, np.asarray(listed, float))
    if all(hasattr(x, "dtype") and not isinstance(x, str) for x in listed):
        return Column(name, np.asarray(inputs.as_array(listed, name), float))
    column = static(listed)
    return Column(name, column.codes.astype(float), [str(getattr(x, "__name__", x)) for x in column.distinct])


def _with_none(name: str, values: np.ndarray) -> Column:
    """A conditional axis: None, and then the numbers in order, evenly spaced."""
    distinct, places = np.unique(np.nan_to_num(values, nan=-np.inf), return_inverse=True)
    return Column(name, places.astype(float), ["None", *(f"{x:.3g}" for x in distinct[1:])])
