"""Users' text, drawn as typed. Every string that a picture takes from its caller passes through here."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from weakref import WeakSet

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

# matplotlib keeps a label that starts with "_" out of every legend, even one that the user makes later.
_UNDERSCORE_GUARD = "\N{ZERO WIDTH SPACE}"

# A line that the user calls "target" must not share its entry with the library's line of that name.
_named_by_user: WeakSet[Artist] = WeakSet()


def as_typed(value: object) -> str:
    """The string that matplotlib draws as `str(value)`.

    Escaping, unlike `parse_math=False`, reaches ticks that are made later, and leaves the user free to put a
    formula in the same place.
    """
    if matplotlib.rcParams["text.usetex"] or not matplotlib.rcParams["text.parse_math"]:
        return str(value)  # the user has chosen how all text is read
    return str(value).replace("$", r"\$")


def as_typed_places(places: np.ndarray) -> np.ndarray:
    """Places along an axis. Those that are text become its ticks; numbers and dates are left alone."""
    if all(isinstance(place, str) for place in places):
        return np.array([as_typed(place) for place in places])
    return places


def name_line(line: Artist, name: object) -> None:
    """Give a line the user's name for it in the legend. None and empty text give no entry."""
    if name is None:
        return
    label = as_typed(name)
    line.set_label(_UNDERSCORE_GUARD + label if label.startswith("_") else label)
    _named_by_user.add(line)


def draw_legend(
    owner: Axes | Figure | SubFigure, panels: Iterable[Axes], *, names_first: bool = False, **options: Any
) -> None:
    """Draw one entry for each distinct label in the panels, if there is any.

    They are in the order of drawing. With `names_first`, the user's names come before the library's.
    """
    handles = {
        (label, handle in _named_by_user): handle
        for panel in panels
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if not handles:
        return
    if names_first:
        handles = dict(sorted(handles.items(), key=lambda entry: entry[1] not in _named_by_user))
    labels = [label for label, _ in handles]
    legend = owner.legend(list(handles.values()), labels, fontsize="small", **options)
    for text in legend.get_texts():  # not every font has the guard
        text.set_text(text.get_text().removeprefix(_UNDERSCORE_GUARD))
