"""How a folder takes a larger grid: the points that each call added are a section, with its own manifest."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lal_jax._runs import grids
from lal_jax._runs.storage import _old_formats
from lal_jax._runs.storage._digests import digest
from lal_jax._runs.storage._identity import MANIFEST, Manifest, parsed
from lal_jax._runs.storage._names import split_names
from lal_jax._runs.storage._stores import Store


class Section(NamedTuple):
    """Some rows of the grid, in the order in which the folder has them.

    Attributes:
        prefix: What the names of its files begin with.
        points: The rows' names, joined.
        manifest: As it is stored, or empty for a new section.
        is_listed: Whether the folder lists these very points, or will.
    """

    rows: np.ndarray
    prefix: str
    points: str | None
    manifest: Manifest
    is_listed: bool


def sections_of(
    store: Store, grid: grids.Points, names_for: Callable[[Manifest], list[str]]
) -> list[Section]:
    """Each stored section whose points are all in the grid, and then the rest.

    `names_for` gives the name that each row has, or would have, under a manifest.
    """
    sections = [_first_section(store, grid, names_for)]
    left = np.setdiff1d(np.arange(grid.length), sections[0].rows)

    for file in sorted(store.names()):
        if not (file.startswith("more-") and file.endswith(MANIFEST)) or not len(left):
            continue
        manifest = parsed(store.read(file)) or {}
        rows = _find(manifest, names_for(manifest), left)
        if rows is not None:
            prefix = file.removesuffix(MANIFEST)
            sections.append(Section(rows, prefix, manifest["points"], manifest, is_listed=True))
            left = np.setdiff1d(left, rows)

    if len(left):
        points = _joined(names_for({}), left)
        sections.append(Section(left, f"more-{digest(points)}.", points, {}, is_listed=True))
    return sections


def _first_section(store: Store, grid: grids.Points, names_for: Callable[[Manifest], list[str]]) -> Section:
    """If its points are not all found, the manifest's inputs will show what differs."""
    manifest = parsed(store.read(MANIFEST)) or {}
    names = names_for(manifest)
    rows = _find(manifest, names, np.arange(grid.length))
    if rows is not None:
        return Section(rows, "", manifest["points"], manifest, is_listed=True)
    if not _old_formats.lists_no_points(manifest):
        rows = np.arange(grid.length)
        return Section(rows, "", _joined(names, rows), manifest, is_listed=False)
    rows = _old_formats.unlisted_rows(store, manifest, grid)
    points = None if _old_formats.must_stay_unlisted(grid) else _joined(names, rows)
    return Section(rows, "", points, manifest, is_listed=False)


def _joined(names: list[str], rows: np.ndarray) -> str:
    return "".join(names[row] for row in rows.tolist())


def _find(manifest: Manifest, names: list[str], among: np.ndarray) -> np.ndarray | None:
    """The rows that the manifest lists, or None unless all are there. Equal points are taken in order."""
    listed = split_names(manifest.get("points"))
    if not listed:
        return None
    waiting = collections.defaultdict[str, collections.deque[int]](collections.deque)
    for row in among.tolist():
        waiting[names[row]].append(row)
    try:
        return np.array([waiting[name].popleft() for name in listed])
    except IndexError:
        return None
