"""All that is needed only to open the folders of releases 0.2 and 0.3."""

from __future__ import annotations

import functools
import inspect
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids
from lal_jax._runs.storage._digests import digest
from lal_jax._runs.storage._identity import MANIFEST, Identity, Manifest, parsed
from lal_jax._runs.storage._names import PointNames
from lal_jax._runs.storage._stores import Store

_MOST_CHOICES = 1 << 12


def lists_no_points(manifest: Manifest) -> bool:
    """Whether release 0.2 wrote it."""
    return bool(manifest) and "points" not in manifest


def as_sweep_grid(grid: PyTree, store: Store | None) -> Any:
    """Release 0.2 took rows of dicts as one static column, and its folders know them so."""
    if store is not None and lists_no_points(parsed(store.read(MANIFEST)) or {}):
        return grid
    return grids.rows_as_columns(grid)


def must_stay_unlisted(grid: grids.Points) -> bool:
    """The lack of a list is how `as_sweep_grid` knows such a folder."""
    return isinstance(grid.statics, grids.Static)


def unlisted_rows(store: Store, manifest: Manifest, grid: grids.Points) -> np.ndarray:
    """A folder of release 0.2 is a finished sweep of the first rows, or else must be of all."""
    stops: dict[str, int] = {}
    for name in store.names():
        if found := re.fullmatch(r"piece-(\d+)-\d+-(\d+)\.npz", name):
            program, stop = found.groups()
            stops[program] = max(stops.get(program, 0), int(stop))
    rows = np.arange(min(sum(stops.values()), grid.length))
    if len(rows):
        digests = Identity({"grid": grid.take(rows).whole()}, []).digests()
        has_columns = any(name.startswith("grid") for name in digests)
        if has_columns and digests.items() <= manifest.get("inputs", {}).items():
            return rows
    return np.arange(grid.length)


def choices_of_fixed_columns(numbers: frozenset[int]) -> Iterator[frozenset[int]]:
    """Release 0.3 kept some of a row's numbers Python's, and did not note which. They were usually few."""
    yield frozenset()
    yield numbers
    by_size = (itertools.combinations(sorted(numbers), size) for size in range(1, len(numbers)))
    yield from map(frozenset, itertools.islice(itertools.chain.from_iterable(by_size), _MOST_CHOICES))


def is_of_release_3(manifest: Manifest) -> bool:
    return str(manifest.get("versions", {}).get("lal_jax")).startswith("0.3.")


def rounded_grid(grid: grids.Points) -> grids.Points:
    """A plain study's grid as release 0.3 saw it, in 32 bits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inputs.UsageWarning)  # of digits that are no longer lost
        return grids.as_points(grid.whole(), "grid")


def plain_names(grid: grids.Points) -> list[str]:
    names = PointNames(rounded_grid(grid), shallow_digest)
    return [names.of(row, frozenset()) for row in range(grid.length)]


def shallow_digest(value: Any, depth: int = 3) -> str:
    """How release 0.3 knew an object. It trusted `repr`, so equal digests prove little."""

    def inner(item: object) -> str:
        return shallow_digest(item, depth)

    def deeper(item: object) -> str | int:
        return shallow_digest(item, depth - 1) if depth else 0

    if inputs.is_frame(value):
        return inner({name: value[name] for name in value.columns})
    if hasattr(value, "tocoo"):  # a sparse matrix
        entries = value.tocoo()
        return inner((value.shape, entries.data, *entries.coords))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = programs.to_host(value)
        return inner(array.tolist()) if array.dtype == object else digest(array)
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return digest(sorted(map(inner, items)))
    if isinstance(value, list | tuple):
        return digest(list(map(inner, value)))
    if inspect.isfunction(value):
        code = value.__code__
        body = [code.co_code, code.co_names, code.co_consts] if value.__name__ == "<lambda>" else []
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return digest([value.__qualname__, deeper([body, cells, value.__defaults__])])
    if not re.search(r"0x[0-9a-fA-F]{6}", repr(value)):
        return digest(repr(value))
    return digest([type(value).__name__, deeper(_public_attributes(value))])


def _public_attributes(value: object) -> dict[str, object]:
    if isinstance(value, functools.partial) or inspect.ismethod(value):
        names = ("func", "args", "keywords", "__func__", "__self__")
        return {name: getattr(value, name, None) for name in names}
    return {name: x for name, x in getattr(value, "__dict__", {}).items() if not name.startswith("_")}


def with_lost_dtypes(
    columns: dict[Any, np.ndarray], run_again: Callable[[int], dict[Any, np.ndarray]]
) -> dict[Any, np.ndarray]:
    """Release 0.3 stored the values that came from a process pool as unsigned integers, with the same bits.

    `run_again` gives the columns of the one run at a place in the piece.
    """
    restored = dict(columns)
    for name, column in columns.items():
        if column.dtype.kind == "u":
            place = _telling_run(column)
            restored[name] = _viewed_like(column, place, run_again(place).get(name))
    return restored


def _telling_run(column: np.ndarray) -> int:
    """The place of a run that can show the dtype: one that has a value, and if possible not 0."""
    rows = column.reshape(len(column), -1)
    as_floats = rows.view(np.float64) if rows.dtype == np.uint64 else rows
    has_value = (as_floats == as_floats).all(axis=1)
    return int(np.argmax(2 * has_value + rows.any(axis=1)))


def _viewed_like(column: np.ndarray, place: int, again: np.ndarray | None) -> np.ndarray:
    """In the dtype that brings a stored run nearest to the same run now. Others may have widened its own."""
    size = column.itemsize
    if again is None or again.shape[1:] != column.shape[1:]:
        return column.view(np.float64) if size == 8 else column
    own = [again.dtype] if again.itemsize == size else []
    wider = [np.dtype(f"{kind}{size}") for kind in ("fiu" if size > 1 else "iu")]
    expected = again[0].astype(float)

    @np.errstate(all="ignore")
    def distance(dtype: np.dtype) -> float:
        stored = column.view(dtype)[place].astype(float)
        is_equal = (stored == expected) | (np.isnan(stored) & np.isnan(expected))
        gap = np.where(is_equal, 0, np.abs(stored - expected)).sum()
        return np.inf if np.isnan(gap) else float(gap)

    return column.view(min(own + wider, key=distance))
