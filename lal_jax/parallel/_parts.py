"""How a folder takes a larger grid: the points that each run added are a part, with an archive of its own."""

from __future__ import annotations

import collections
import functools
import hashlib
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs import PyTree
from lal_jax.parallel._archive import MANIFEST, Archive, parsed
from lal_jax.parallel._checkpoint import Checkpoint, checkpoints_in
from lal_jax.parallel._columns import Points, name_of, rows_by_value
from lal_jax.parallel._devices import spans_processes
from lal_jax.parallel._family import Family
from lal_jax.parallel._identity import Identity, digest, is_plain
from lal_jax.parallel._jobs import Job
from lal_jax.parallel._mixed import Gap
from lal_jax.parallel._static import Static
from lal_jax.parallel._stores import Store

_BYTES = 12  # of a point's digest


class Part(NamedTuple):
    """Rows of the grid, in the order in which the folder has them, and the same rows by family."""

    rows: np.ndarray
    groups: dict[Family, np.ndarray]
    prefix: str = ""
    points: str | None = None
    is_listed: bool = False  # whether the folder lists these very points

    def open(
        self,
        store: Store,
        inputs: dict[str, PyTree],
        trace: Callable[[Family], list[programs.Traced]] | None,
        *,
        shared: bool = False,
    ) -> Archive:
        places = {row: place for place, row in enumerate(self.rows.tolist())}
        groups = [[places[row] for row in rows.tolist()] for rows in self.groups.values()]
        named = inputs | {
            "grid": next(iter(self.groups)).grid.take(self.rows).whole(),
            "the grid's static values": np.concatenate([[len(groups), *map(len, groups)], *groups]),
        }
        functions = None if trace is None else lambda: [x for family in self.groups for x in trace(family)]
        identity = Identity(named, functions, ("grid",) * self.is_listed, self.points)
        return Archive(store, identity, prefix=self.prefix, shared=shared)


def _name_alone(value: object) -> str:
    """It may print differently in each process. The manifest knows it by the program that it gives."""
    return getattr(value, "__name__", "")


def parts_of(
    families: Collection[Family], store: Store | None, name: Callable[[Any], str] = _name_alone
) -> list[Part]:
    """Each stored part whose points are all in the grid, and then the rest.

    `name` tells static values apart, where they are neither text nor numbers.
    """
    members = list(families)
    grid = members[0].grid
    if store is None:
        return [Part(np.arange(grid.length), {family: family.rows for family in members})]
    names, owners = [""] * grid.length, np.zeros(grid.length, int)
    for number, family in enumerate(members):
        owners[family.rows] = number
        for row, own in zip(family.rows.tolist(), _digests(family.points, name), strict=True):
            names[row] = own

    def part(rows: np.ndarray, prefix: str | None, *, is_listed: bool) -> Part:
        groups = {members[owners[rows[own[0]]]]: rows[own] for own in rows_by_value([owners[rows]])}
        points = "".join(names[row] for row in rows.tolist())
        return Part(rows, groups, f"more-{digest(points)}." if prefix is None else prefix, points, is_listed)

    left = np.arange(grid.length)
    first = parsed(store.read(MANIFEST)) or {}
    rows = _find(first.get("points"), names, left)
    parts = [
        part(_unlisted_rows(store, first, grid) if rows is None else rows, "", is_listed=rows is not None)
    ]
    if isinstance(grid.statics, Static) and lists_no_points(store):
        parts[0] = parts[0]._replace(points=None)  # which is how `sweep` knows 0.2's layout for rows of dicts
    left = np.setdiff1d(left, parts[0].rows)
    for file in sorted(x for x in store.names() if x.startswith("more-") and x.endswith(MANIFEST)):
        if (rows := _find((parsed(store.read(file)) or {}).get("points"), names, left)) is not None:
            parts.append(part(rows, file.removesuffix(MANIFEST), is_listed=True))
            left = np.setdiff1d(left, rows)
    return [*parts, part(left, None, is_listed=True)] if len(left) else parts


def open_parts(
    store: Store | None,
    parts: list[Part],
    jobs: list[list[Job]],
    inputs: dict[str, PyTree],
    trace: Callable[[Family], list[programs.Traced]],
) -> list[Checkpoint]:
    """The checkpoints of each part's jobs. A new part comes last, so a refused run leaves nothing behind."""
    if store is None:
        return []
    shared, trace = any(spans_processes(job.mesh) for own in jobs for job in own), functools.cache(trace)
    return [
        checkpoint
        for part, own in zip(parts, jobs, strict=True)
        for checkpoint in checkpoints_in(part.open(store, inputs, trace, shared=shared), own)
    ]


def lists_no_points(store: Store | None) -> bool:
    """Whether release 0.2 wrote it."""
    manifest = store and parsed(store.read(MANIFEST))
    return bool(manifest) and "points" not in (manifest or {})


def _unlisted_rows(store: Store, manifest: dict[str, Any], grid: Points) -> np.ndarray:
    """A folder that lists no points is a finished sweep of the first rows, or else must be of all."""
    stops: dict[str, int] = {}
    for name in store.names():
        if found := re.fullmatch(r"piece-(\d+)-\d+-(\d+)\.npz", name):
            stops[found[1]] = max(stops.get(found[1], 0), int(found[2]))
    rows = np.arange(min(sum(stops.values()), grid.length))
    if len(rows) and "points" not in manifest:
        digests = Identity({"grid": grid.take(rows).whole()}, None).digests()
        if len(digests) > 1 and digests.items() <= manifest.get("inputs", {}).items():
            return rows
    return np.arange(grid.length)


def _find(points: object, names: list[str], among: np.ndarray) -> np.ndarray | None:
    """The rows that have these digests, or None unless all are there. Equal points are taken in order."""
    if not isinstance(points, str) or not points:
        return None
    waiting = collections.defaultdict(list)
    for row in among[::-1].tolist():
        waiting[names[row]].append(row)
    try:
        return np.array(
            [waiting[points[i : i + 2 * _BYTES]].pop() for i in range(0, len(points), 2 * _BYTES)]
        )
    except IndexError:
        return None


def _digests(points: Points, name: Callable[[Any], str]) -> list[str]:
    """For the points of one family. None counts as no axis, so `join` can add axes."""
    heading, columns = [], [np.zeros((points.length, 0), np.uint8)]
    for path, column in jax.tree.leaves_with_path(points.whole()):
        if not isinstance(column, Static):
            heading.append((name_of(path), column.shape[1:], str(column.dtype)))
            columns.append(
                np.ascontiguousarray(programs.to_host(column)).reshape(points.length, -1).view(np.uint8)
            )
        elif (value := column[0]) is not None and value is not Gap.ABSENT:
            plain = is_plain(Static([value], column.codes))
            heading.append((name_of(path), (), digest(value) if plain else name(value)))
    start = repr(heading).encode()
    return [hashlib.sha256(start + row.tobytes()).hexdigest()[: 2 * _BYTES] for row in np.hstack(columns)]
