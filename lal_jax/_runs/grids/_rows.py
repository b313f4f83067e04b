"""Whether the numbers in rows of dicts reach a function as Python's, or as arrays.

They are Python's, but for floats in searches and compiled studies. A number goes the other way only where the
function raises otherwise, or where there would be more programs than are allowed.
"""

from __future__ import annotations

import re
import traceback
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._runs.grids._family import Family, families_of, rows_by_program
from lal_jax._runs.grids._mixed import Mixed
from lal_jax._runs.grids._points import Points, rows_by_value
from lal_jax._runs.grids._static import Static

T = TypeVar("T")
_Groups = list[tuple[frozenset[int], np.ndarray]]  # the columns whose numbers stay Python's, and their rows
_FEW_PROGRAMS = 25


def preferred_families(grid: Points, *, floats_as_arrays: bool) -> list[Family]:
    """The grid's families if the function takes what it is given, in the order of their first rows."""
    groups = _preferred_groups(grid, floats_as_arrays)
    families = [family for fixed, rows in groups for family in families_of(grid, rows, fixed)]
    return sorted(families, key=lambda family: family.rows[0])


def family_of_row(grid: Points, row: int, *, floats_as_arrays: bool) -> Family:
    """The same for one row alone."""
    fixed = next(fixed for fixed, rows in _preferred_groups(grid, floats_as_arrays) if row in rows)
    return Family(grid, np.array([row]), fixed)


def _preferred_groups(grid: Points, floats_as_arrays: bool) -> _Groups:
    groups = _rows_by_fixed_columns(grid, floats_as_arrays)
    has_choice = any(fixed for fixed, _ in groups)
    if (
        has_choice
        and _count_programs(grid, groups) > inputs.MOST["the number of combinations of static values"]
    ):
        return _with_fewer_programs(grid)
    return groups


def _rows_by_fixed_columns(grid: Points, floats_as_arrays: bool) -> _Groups:
    stays_python = {
        i: _stays_python(column, floats_as_arrays)
        for i, column in enumerate(grid.columns())
        if isinstance(column, Mixed) and column.tentative
    }
    if not stays_python:
        return [(frozenset(), np.arange(grid.length))]
    return [
        (frozenset(i for i, flags in stays_python.items() if flags[rows[0]]), rows)
        for rows in rows_by_value(list(stays_python.values()))
    ]


def _stays_python(column: Mixed, floats_as_arrays: bool) -> np.ndarray:
    """A flag for each row."""

    def stays(code: int, value: object) -> bool:
        if column.kinds[code] is None or code in column.from_columns or isinstance(value, jax.Array):
            return False
        is_float = np.asarray(value).dtype.kind == "f"
        return not (floats_as_arrays and is_float)

    return np.array([stays(code, value) for code, value in enumerate(column.distinct)])[column.codes]


def _count_programs(grid: Points, groups: _Groups) -> int:
    return sum(len(rows_by_program(grid, rows, fixed)) for fixed, rows in groups)


def _with_fewer_programs(grid: Points) -> _Groups:
    """Floats become arrays, and then the integers with the most values, until the programs are few."""
    groups = _rows_by_fixed_columns(grid, floats_as_arrays=True)
    columns = grid.columns()
    integers = {i for fixed, _ in groups for i in fixed}
    for i in sorted(integers, key=lambda i: (-len(columns[i].distinct), i)):
        if _count_programs(grid, groups) <= _FEW_PROGRAMS:
            break
        groups = [(fixed - {i}, rows) for fixed, rows in groups]
    return groups


def trace_families(families: list[Family], trace: Callable[[Family], T]) -> Iterator[tuple[Family, T]]:
    """Each family with its trace. Rows for which `trace` raises come last, in families that suit it."""
    suitable: dict[Hashable, frozenset[int]] = {}
    raised: dict[Hashable, list[np.ndarray]] = {}
    for family in families:
        try:
            traced = trace(family)
        except Exception as error:
            kind: Hashable = _kind_of(family), isinstance(error, OverflowError)
            if kind not in suitable:
                suitable[kind] = _suitable_columns(family, trace, error)
            raised.setdefault(kind, []).append(family.rows)
        else:
            yield family, traced

    for alike, fixed in suitable.items():
        rows = np.sort(np.concatenate(raised[alike]))
        yield from trace_families(families_of(families[0].grid, rows, fixed), trace)


def _kind_of(family: Family) -> Hashable:
    """What families share if they differ only in the values of their numbers."""
    first = family.grid.take(family.rows[:1]).columns()
    others = [column for i, column in enumerate(first) if i not in family.numbers]
    static_values = [column.codes[0] for column in others if isinstance(column, Static)]
    return family.numbers, family.fixed, *static_values


def _suitable_columns(family: Family, trace: Callable[[Family], object], error: Exception) -> frozenset[int]:
    """The columns to keep Python's so that the function runs, with no needless change to the family's own."""
    errors: dict[frozenset[int], Exception] = {family.fixed: error}

    def suits(fixed: frozenset[int]) -> bool:
        if fixed in errors:
            return False
        try:
            trace(Family(family.grid, family.rows[:1], fixed))
        except Exception as other:
            errors[fixed] = other
            return False
        return True

    singles = [frozenset({i}) for i in sorted(family.numbers)]
    all_but_one = [family.numbers - single for single in singles]
    found = next(filter(suits, [family.numbers, frozenset(), *all_but_one, *singles]), None)
    if found is None:
        raise _explained(errors[family.numbers], Family(family.grid, family.rows[:1], family.numbers))

    for single in singles:
        is_changed = single <= found ^ family.fixed
        if is_changed and suits(found ^ single):
            found ^= single
    if isinstance(error, OverflowError):
        inputs.warn(
            f"With Python's numbers, {family.describe()} overflowed ({error}). It got them as arrays "
            "instead, whose integers wrap round and whose floats become infinite."
        )
    return found


def _explained(error: Exception, family: Family) -> Exception:
    if jax.tree.leaves(family.points.statics):
        error.add_note(f"It was raised for {family.describe()}.")
    has_array_axes = bool(jax.tree.leaves(family.points.arrays))
    if not has_array_axes or not isinstance(error, TypeError | ValueError):
        return error
    first_line = str(error).partition("\n")[0]
    if re.search("(?i)rng|seed", first_line) and "Trace" in str(error):
        error.add_note('Make a key from the seed, as in nnx.Rngs(jax.random.key(point["seed"])).')
    elif re.search("(?i)trace[dr]|concrete|hashable", str(error)):
        error.add_note(_advice_for_a_traced_axis(error))
    return error


def _advice_for_a_traced_axis(error: Exception) -> str:
    """By the library in which it was raised."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    otherwise = "Or mark the axis with lal.static, which compiles for each value."
    if any(module.startswith("optax.schedules") for module in modules):
        return (
            "This Optax schedule needs Python's numbers. To compile once, build it with a peak of 1, and "
            f'scale that: lambda step: point["rate"] * unit(step). {otherwise}'
        )
    if any(re.fullmatch(r"flax\..*\.stochastic", module) for module in modules):
        return (
            "Flax's Dropout needs a Python number. To compile once, draw the mask yourself: "
            f"x * jax.random.bernoulli(key, 1 - rate, x.shape) / (1 - rate). {otherwise}"
        )
    return "If an axis sets a shape or a Python branch, mark it: grid(width=lal.static([16, 32]))."


def warn_of_many_programs(families: Collection[Family]) -> None:
    if len(families) <= _FEW_PROGRAMS or not any(family.fixed for family in families):
        return
    grid = next(iter(families)).grid
    fewest = len(rows_by_program(grid, np.arange(grid.length), frozenset()))
    if len(families) - fewest >= _FEW_PROGRAMS:
        inputs.warn(
            f"These rows of dicts need {len(families):,} compilations, as their numbers reach your function "
            "as Python's. Pass a dict of lists, or a frame, whose numbers are arrays and share a program. "
            "Mark those that set a shape or a branch with lal.static."
        )
