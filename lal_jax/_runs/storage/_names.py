"""The names by which a folder finds its points again, wherever they stand in a larger grid."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import programs
from lal_jax._runs import grids
from lal_jax._runs.storage._digests import digest, is_plain

NAME_LENGTH = 24


class _Cell(NamedTuple):
    """A point's value in one column: the name, shape and type of each array, and their bytes."""

    headings: tuple[tuple[str, tuple[int, ...], str], ...] = ()
    content: bytes = b""


def _name_alone(value: object) -> str:
    """It may print differently in each process. The manifest knows it by the program that it gives."""
    return getattr(value, "__name__", "")


class PointNames:
    """Released folders hold these names, so they cannot change. None counts as no axis, so axes can be added.

    `describe` tells static values apart, where they are neither text nor numbers.
    """

    def __init__(self, grid: grids.Points, describe: Callable[[Any], str] = _name_alone) -> None:
        self.describe = describe
        self.columns = [
            (path, column if isinstance(column, grids.Static) else _HostColumn(column))
            for path, column in jax.tree.leaves_with_path(grid.whole())
        ]
        self.cells: dict[tuple[int, int, bool], _Cell] = {}

    def of(self, row: int, fixed: frozenset[int]) -> str:
        """The name of a row, if its numbers in the `fixed` columns are Python's and the others arrays."""
        cells = [self._cell(i, row, i in fixed) for i in range(len(self.columns))]
        headings = [heading for cell in cells for heading in cell.headings]
        content = b"".join(cell.content for cell in cells)
        return hashlib.sha256(repr(headings).encode() + content).hexdigest()[:NAME_LENGTH]

    def _cell(self, place: int, row: int, is_fixed: bool) -> _Cell:
        path, column = self.columns[place]
        if isinstance(column, _HostColumn):
            return column.cell(path, row)
        key = place, int(column.codes[row]), is_fixed
        if key not in self.cells:
            is_stacked = isinstance(column, grids.Mixed) and column.is_vectorised(row) and not is_fixed
            own = column[row : row + 1]
            self.cells[key] = _stacked_cell(path, own) if is_stacked else self._static_cell(path, own)
        return self.cells[key]

    def _static_cell(self, path: jax.tree_util.KeyPath, column: grids.Static) -> _Cell:
        value = column[0]
        if value is None or value is grids.Gap.ABSENT:
            return _Cell()
        alone = grids.Static([value], np.zeros(1, int))
        text = digest(value) if is_plain(alone) else self.describe(value)
        return _Cell(headings=((grids.name_of(path), (), text),))


class _HostColumn:
    def __init__(self, column: Any) -> None:
        self.kind = column.shape[1:], str(column.dtype)
        self.rows = programs.to_host(column)

    def cell(self, path: jax.tree_util.KeyPath, row: int) -> _Cell:
        heading = (grids.name_of(path), *self.kind)
        return _Cell((heading,), self.rows[row].tobytes())


def _stacked_cell(path: jax.tree_util.KeyPath, column: grids.Mixed) -> _Cell:
    leaves = jax.tree.leaves_with_path(column.stacked())
    cells = [_HostColumn(leaf).cell((*path, *inner), 0) for inner, leaf in leaves]
    headings = tuple(heading for cell in cells for heading in cell.headings)
    return _Cell(headings, b"".join(cell.content for cell in cells))


def split_names(points: object) -> list[str]:
    """The names in a manifest's "points"."""
    if not isinstance(points, str):
        return []
    return [points[start : start + NAME_LENGTH] for start in range(0, len(points), NAME_LENGTH)]
