"""Open a folder's archives for a grid, of compiled programs or of a plain trial."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids
from lal_jax._runs.storage import _old_formats
from lal_jax._runs.storage._aliases import Aliases
from lal_jax._runs.storage._archive import Archive
from lal_jax._runs.storage._contents import code_digest, data_digest
from lal_jax._runs.storage._identity import Caveat, Identity, Manifest
from lal_jax._runs.storage._names import NAME_LENGTH, PointNames, split_names
from lal_jax._runs.storage._sections import Section, sections_of
from lal_jax._runs.storage._stores import Store

_OTHER_NUMBERS = Caveat(
    "When it was written, numbers in the rows reached the function in other types, such as 32-bit arrays",
    is_same_function=True,
)
_OTHER_CODE = Caveat("The functions, or the data that they read, have changed", suggests_an_edit=True)


class Opened(NamedTuple):
    """A section's archive, its rows of the grid in the folder's order, and the same rows by program."""

    archive: Archive
    rows: np.ndarray
    groups: list[np.ndarray]
    caveat: Caveat | None


def open_compiled(
    store: Store,
    families: Sequence[grids.Family],
    inputs: dict[str, PyTree],
    trace: Callable[[grids.Family], list[programs.Traced]],
    *,
    shared: bool,
) -> list[Opened]:
    """`trace` gives a family's programs for one device. `shared` says whether several processes take part."""
    grid = families[0].grid
    if grid is grids.NO_GRID:
        identity = Identity(inputs, trace(families[0]), free=("n_runs",))
        archive = Archive(store, identity, shared=shared)
        return [Opened(archive, families[0].rows, [families[0].rows], archive.caveat)]

    stored = _StoredFamilies(families)
    trace = functools.cache(trace)
    opened = []
    for section in sections_of(store, grid, stored.names_for):
        groups = stored.groups_of(section)
        try:
            functions = [function for family in groups for function in trace(family)]
        except Exception as error:  # it runs on the numbers that it gets now, but not on those that it got
            raise store.refusal("it was written by a run that differs in the function") from error
        identity = _identity(
            section, inputs | _grid_inputs(grid, section.rows, list(groups.values())), functions
        )
        archive = Archive(store, identity, prefix=section.prefix, shared=shared)
        has_other_numbers = not set(groups) <= set(families)
        caveat = archive.caveat or (_OTHER_NUMBERS if has_other_numbers else None)
        opened.append(Opened(archive, section.rows, list(groups.values()), caveat))
    return opened


class _StoredFamilies:
    """The families in which a folder holds a grid. Numbers in rows of dicts may have gone another way."""

    def __init__(self, families: Sequence[grids.Family]) -> None:
        self.grid = families[0].grid
        self.owners = {row: family for family in families for row in family.rows.tolist()}
        self.point_names = PointNames(self.grid)
        self.names = [self.point_names.of(row, self.owners[row].fixed) for row in range(self.grid.length)]
        self.other_columns: dict[str, frozenset[int]] = {}  # the fixed columns that gave a stored name

    def names_for(self, manifest: Manifest) -> list[str]:
        names = list(self.names)
        listed = set(split_names(manifest.get("points")))
        if listed <= set(names):
            return names
        for row, family in self.owners.items():
            if names[row] not in listed and family.numbers:
                names[row] = self._other_name(row, listed) or names[row]
        return names

    def _other_name(self, row: int, listed: set[str]) -> str | None:
        for fixed in _old_formats.choices_of_fixed_columns(self.owners[row].numbers):
            if (name := self.point_names.of(row, fixed)) in listed:
                self.other_columns[name] = fixed
                return name
        return None

    def groups_of(self, section: Section) -> dict[grids.Family, np.ndarray]:
        """In the order in which they first appear in the section."""
        rows = section.rows.tolist()
        owners = {row: self.owners[row] for row in rows}

        others: dict[frozenset[int], list[int]] = {}
        for row, name in zip(rows, split_names(section.points), strict=False):
            if name != self.names[row]:
                others.setdefault(self.other_columns[name], []).append(row)
        if others:  # rows that went the same way as now share their programs with those
            for row, name in zip(rows, split_names(section.points), strict=True):
                if name == self.names[row]:
                    others.setdefault(owners[row].fixed, []).append(row)
        for fixed, own in others.items():
            for family in grids.families_of(self.grid, np.sort(own), fixed):
                owners |= dict.fromkeys(family.rows.tolist(), family)

        groups: dict[grids.Family, list[int]] = {}
        for row in rows:
            groups.setdefault(owners[row], []).append(row)
        return {family: np.array(own) for family, own in groups.items()}


def open_plain(
    store: Store, grid: grids.Points, words: list[int], shared: tuple[Any, ...], aliases: Aliases
) -> list[Opened]:
    """For a plain study, whose key has these words. Each scenario is a program of its own."""

    names = _plain_names(grid, aliases)
    old_names = functools.cache(lambda: _old_formats.plain_names(grid))
    data = tuple(aliases.known_as(functools.partial(data_digest, value)) for value in shared)

    def names_for(manifest: Manifest) -> list[str]:
        return old_names() if _old_formats.is_of_release_3(manifest) else names

    opened = []
    for section in sections_of(store, grid, names_for):
        inputs: dict[str, PyTree] = {"the kind of run": "plain study", "key": words}
        if _old_formats.is_of_release_3(section.manifest):
            inputs["shared"] = tuple(map(_old_formats.shallow_digest, shared))
            inputs |= _old_plain_grid_inputs(grid, section.rows)
        else:
            inputs |= {"shared": data, "grid": section.points}
        archive = Archive(store, _identity(section, inputs, []), prefix=section.prefix)
        opened.append(Opened(archive, section.rows, list(section.rows[:, None]), None))
    return opened


def open_plain_search(
    store: Store, grid: grids.Points, inputs: dict[str, PyTree], functions: object, aliases: Aliases
) -> list[Opened]:
    """Other code is no reason to refuse, since an edit may not matter. It is one to check."""
    names, code = _plain_names(grid, aliases), aliases.known_as(lambda: code_digest(functions))
    opened = []
    for section in sections_of(store, grid, lambda _: names):
        identity = _identity(section, inputs | {"grid": section.points, "code": code}, [])
        archive = Archive(store, identity._replace(free=(*identity.free, "code")), prefix=section.prefix)
        is_same = archive.manifest["inputs"]["code"] == archive.ours["inputs"]["code"]
        opened.append(
            Opened(archive, section.rows, list(section.rows[:, None]), None if is_same else _OTHER_CODE)
        )
    return opened


def _plain_names(grid: grids.Points, aliases: Aliases) -> list[str]:
    points = (_without_gaps(grid.typed(row)) for row in range(grid.length))
    return [aliases.known_as(functools.partial(data_digest, point))[:NAME_LENGTH] for point in points]


def _without_gaps(point: Any) -> Any:
    """None counts as no axis, so that `join` can add axes. Their order does not count."""
    if type(point) is not dict:
        return point
    return {name: point[name] for name in sorted(point, key=repr) if point[name] is not None}


def _old_plain_grid_inputs(grid: grids.Points, rows: np.ndarray) -> dict[str, PyTree]:
    rounded = _old_formats.rounded_grid(grid)
    groups = [rows[family.rows] for family in grids.families_of(rounded.take(rows))]
    return _grid_inputs(rounded, rows, groups)


def _grid_inputs(grid: grids.Points, rows: np.ndarray, groups: list[np.ndarray]) -> dict[str, PyTree]:
    place_of = {row: place for place, row in enumerate(rows.tolist())}
    places = [place_of[row] for group in groups for row in group.tolist()]
    sizes = [len(group) for group in groups]
    return {
        "grid": grid.take(rows).whole(),
        "the grid's static values": np.array([len(groups), *sizes, *places]),
    }


def _identity(section: Section, inputs: dict[str, PyTree], functions: list[programs.Traced]) -> Identity:
    free = ("grid",) if section.is_listed else ()
    return Identity(inputs, functions, free, section.points)
