"""A swept axis, as places along a side of a picture or along its colour bar."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import (
    FixedLocator,
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)

from lal_jax._core import inputs
from lal_jax._runs.grids import Gap
from lal_jax.parallel import static
from lal_jax.plot._text import as_typed

_MOST_TICKS = 8  # of numbers
_MOST_NAMES = {"x": 20, "y": 16}
_LETTERS_PER_INCH = 12
_ROUNDING = 1e-4  # so that float32 values count as the powers of ten that were meant

# What earlier calls drew along a side. A later one must not choose a scale that hides it.
_shown: WeakKeyDictionary[Axis, np.ndarray] = WeakKeyDictionary()


class Column(NamedTuple):
    name: str
    places: np.ndarray
    ticks: list[str] | None = None  # for places 0, 1, ... that stand for other values

    def as_cells(self) -> Column:
        distinct, places = np.unique(self.places, return_inverse=True)
        return Column(self.name, places, self.ticks or number_texts(distinct))

    def take(self, rows: np.ndarray) -> Column:
        return self._replace(places=self.places[rows])

    def texts(self) -> list[str]:
        """The value at each place."""
        if self.ticks:
            return [self.ticks[int(place)] for place in self.places]
        return number_texts(self.places)

    def label(self, ax: Axes, side: str, log: bool | None = None) -> None:
        """Give a side of the axes its name, scale and ticks.

        With `log=None` the values choose the scale. True also makes it logarithmic if all are positive.
        """
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_label_text(as_typed(self.name))
        if self.ticks:
            _tick_names(axis, self.ticks, side)
            return
        was_scaled = axis in _shown
        values = _shown[axis] = _distinct(np.r_[_shown.get(axis, []), self.places])
        is_forced = bool(log) and len(values) > 0 and values[0] > 0
        set_scale = ax.set_xscale if side == "x" else ax.set_yscale
        if is_forced or (log is not False and is_logarithmic(values)):
            if values[0] > 0:
                set_scale("log")
            else:
                set_scale("symlog", **_with_zero(values))
        elif was_scaled:
            set_scale("linear")
        _tick_numbers(axis, values)

    def norm(self) -> Normalize:
        """From places to shares of a colour bar, on the scale that a side would have."""
        values = _distinct(self.places)
        least, largest = values[0], values[-1]
        if self.ticks:
            return Normalize(least - 0.5, largest + 0.5)
        if not is_logarithmic(values):
            room = 0.0 if least < largest else abs(least) / 2 or 1.0
            return Normalize(least - room, largest + room)
        if least > 0:
            return LogNorm(least, largest)
        shape = _with_zero(values)
        return SymLogNorm(shape["linthresh"], shape["linscale"], vmin=0, vmax=largest)

    def label_bar(self, axis: Axis) -> None:
        """Name and tick an upright colour bar that was made from `norm`."""
        axis.set_label_text(as_typed(self.name))
        if self.ticks:
            _tick_names(axis, self.ticks, "y")
        else:
            _tick_numbers(axis, _distinct(self.places))


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether rising values get a logarithmic scale.

    They do if none is negative, the positive ones span a factor of ten, and the widest gap between neighbours
    then takes less of the axis. So evenly spaced values never do.
    """
    positive = values[values > 0]
    if len(values) < 3 or values[0] < 0 or positive[-1] < 10 * (1 - _ROUNDING) * positive[0]:
        return False
    decades = np.log10(positive)
    if values[0] == 0:
        decades = np.r_[decades[0] - _decades_to_zero(positive), decades]
    return bool(_gaps(decades).max() < _gaps(values).max() - _ROUNDING)


def number_texts(values: np.ndarray) -> list[str]:
    """Three digits each, or as many more as tell the values apart. Counts and thousands are written out."""
    for digits in range(3, 18):
        texts = [_number_text(x, digits) for x in values]
        if len(set(texts)) >= len(np.unique(values)):
            break
    return texts


def _number_text(value: float, digits: int) -> str:
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e6 else text


def _distinct(places: np.ndarray) -> np.ndarray:
    return np.unique(places[np.isfinite(places)]).astype(float)


def _gaps(rising: np.ndarray) -> np.ndarray:
    """Between neighbours, as shares of the whole range."""
    return np.diff(rising) / np.ptp(rising)


def _decades_to_zero(positive: np.ndarray) -> float:
    """One usual step, or more where the tick of 0 would touch the next."""
    decades = np.log10(positive)
    return float(max(np.median(np.diff(decades)), np.ptp(decades) / _MOST_TICKS))


def _with_zero(values: np.ndarray) -> dict[str, float]:
    """A "symlog" scale that is linear only between 0 and the least positive value."""
    positive = values[values > 0]
    # matplotlib draws the linear part linscale / 0.9 decades wide.
    return {"linthresh": positive[0], "linscale": 0.9 * _decades_to_zero(positive)}


def _tick_names(axis: Axis, names: list[str], side: str) -> None:
    every = math.ceil(len(names) / _MOST_NAMES[side])
    shown = names[::every]
    letters = np.array([len(name) + 1 for name in shown])
    between_ticks = (letters[1:] + letters[:-1]).max(initial=0) / 2
    is_crowded = side == "x" and len(shown) * between_ticks > _room(axis)
    slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(range(0, len(names), every), [as_typed(name) for name in shown], **slant)


def _tick_numbers(axis: Axis, values: np.ndarray) -> None:
    """A few values get a tick each, if there is room. Otherwise the ticks are round numbers."""
    scale = axis.get_scale()
    positive = values[values > 0]
    if _has_room_for_each(axis, values):
        axis.set_ticks(values, number_texts(values))
        axis.set_minor_locator(NullLocator())
    elif scale in ("log", "symlog") and len(positive):
        _tick_decades(axis, positive[0], positive[-1])
    elif scale == "linear" and (values == values.round()).all():
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _has_room_for_each(axis: Axis, values: np.ndarray) -> bool:
    if not 1 < len(values) <= _MOST_TICKS:
        return len(values) == 1
    letters = max(map(len, number_texts(values))) + 1 if isinstance(axis, XAxis) else 2
    places = axis.get_transform().transform(values)
    return bool(_gaps(places).min() >= letters / _room(axis))


def _room(axis: Axis) -> float:
    """About how many letters fit along a side."""
    box = axis.axes.bbox
    pixels = box.width if isinstance(axis, XAxis) else box.height
    return _LETTERS_PER_INCH * pixels / axis.axes.figure.dpi


def _tick_decades(axis: Axis, least: float, largest: float) -> None:
    is_narrow = largest < 150 * least
    multiples = (1.0, 2.0, 5.0) if is_narrow else (1.0,)
    axis.set_major_formatter("{x:g}" if is_narrow else LogFormatterSciNotation())
    axis.set_minor_formatter(NullFormatter())
    if axis.get_scale() == "log":
        axis.set_major_locator(LogLocator(subs=multiples))
        return
    # No tick may lie between 0 and the least value, where the scale is not logarithmic.
    powers = np.arange(math.floor(math.log10(least)), math.ceil(math.log10(largest)) + 1)
    ticks = np.outer(10.0**powers, multiples).ravel()
    ticks = ticks[(ticks >= least * (1 - _ROUNDING)) & (ticks <= largest * (1 + _ROUNDING))]
    most = min(_MOST_TICKS, max(2, _room(axis) // 6))
    every = max(1, math.ceil(len(ticks) / most))
    axis.set_major_locator(FixedLocator([0, *ticks[::every]]))
    axis.set_minor_locator(NullLocator())


def name_and_values(given: Any, argument: str, unnamed: str) -> tuple[str, Any]:
    """Of an array, a named Series, or a dict with one entry."""
    if isinstance(given, Mapping):
        if len(given) != 1:
            raise ValueError(
                f"{argument} must have one entry, the axis's name with its values; got {list(given)}."
            )
        ((name, values),) = given.items()
        return str(name), values
    name = getattr(given, "name", None)
    return unnamed if name is None else str(name), given


def as_swept(given: Any, argument: str, unnamed: str) -> Column:
    """The user's values for one axis, in any form that `name_and_values` takes."""
    name, values = name_and_values(given, argument, unnamed)
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise TypeError(f"{argument} must be a list or array of values, got {values!r}.")
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    column = as_column(name, values)
    if column.places.ndim != 1:
        raise ValueError(f"{argument} must have one axis, got shape {column.places.shape}.")
    return column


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
    return Column(name, places.astype(float), ["None", *number_texts(distinct[1:])])
