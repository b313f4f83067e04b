"""The points of a grid that share a program, and the tracing of a user's function for each such family."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._columns import Points, as_points, brief, name_of, rows_by_value
from lal_jax.parallel._devices import AnyMesh, share
from lal_jax.parallel._identity import digest
from lal_jax.parallel._mixed import Gap, Mixed
from lal_jax.parallel._static import Static

T = TypeVar("T")


class Family:
    """Some `rows` of a grid, and their `points`, in which each static column has one value."""

    def __init__(self, grid: Points, rows: np.ndarray, fixed: frozenset[int] = frozenset()) -> None:
        """`fixed` holds the places of the mixed columns that must be static."""
        self.grid, self.rows, self.fixed = grid, rows, fixed
        self.points = grid if len(rows) == grid.length else grid.take(rows)
        columns, structure = jax.tree.flatten(self.points.whole())
        loose = [
            i for i, x in enumerate(columns) if isinstance(x, Mixed) and x.is_vectorised() and i not in fixed
        ]
        self.tentative = frozenset(i for i in loose if columns[i].tentative)
        if loose:
            settled = [x.stacked() if i in loose else x for i, x in enumerate(columns)]
            self.points = as_points(jax.tree.unflatten(structure, settled), "grid")

    def bound(self, function: Callable[..., T]) -> Callable[..., T]:
        """The function, taking only a point's arrays in place of the point."""
        return lambda arrays, *others: function(self.points.point(arrays), *others)

    def example(self) -> PyTree:
        return jax.tree.map(lambda x: programs.like(x, x.shape[1:]), self.points.arrays)

    def arrays_of(self, rows: np.ndarray) -> Any:
        """The arrays of these rows of the grid."""
        if np.array_equal(rows, self.rows):
            return self.points.arrays
        return self.points.take(np.searchsorted(self.rows, rows)).arrays

    def describe(self) -> str:
        values = [
            f"{name_of(path)}={brief(x[0])}"
            for path, x in jax.tree.leaves_with_path(self.points.statics)
            if x[0] is not Gap.ABSENT
        ]
        return f"point {self.rows[0]} ({', '.join(values)})"


def families_of(
    grid: Points, rows: np.ndarray | None = None, fixed: frozenset[int] = frozenset()
) -> list[Family]:
    """In the order in which they first appear."""
    rows = np.arange(grid.length) if rows is None else rows
    codes = [
        (x.programs() if isinstance(x, Mixed) and i not in fixed else x.codes)[rows]
        for i, x in enumerate(jax.tree.leaves(grid.whole()))
        if isinstance(x, Static)
    ]
    groups = [rows[own] for own in rows_by_value(codes)] if codes else [rows]
    inputs.check_size(
        len(groups), "the number of combinations of static values", "Each is compiled on its own."
    )
    return [Family(grid, own, fixed) for own in groups]


def trace_families(
    grid: Points, trace: Callable[[Family], T], then: Callable[[T], object] = lambda _: None
) -> dict[Family, T]:
    """`then` gets each trace at once, so that it can compile while the next is made."""
    traces = {}
    for family in families_of(grid):
        for settled, traced in _traced(family, trace):
            traces[settled] = traced
            then(traced)
    return dict(sorted(traces.items(), key=lambda pair: pair[0].rows[0]))


def _traced(family: Family, trace: Callable[[Family], T]) -> Iterator[tuple[Family, T]]:
    try:
        found = trace(family)
    except Exception as error:
        if not family.tentative:
            _explain(error, family)
            raise
    else:
        yield family, found
        return

    def fails_with_only(loose: frozenset[int]) -> bool:
        try:
            trace(Family(family.grid, family.rows[:1], family.fixed | (family.tentative - loose)))
        except Exception:
            return True
        return False

    # Rows of dicts cannot mark the numbers that set a shape or a branch, so those are found by trying.
    needed = frozenset(i for i in family.tentative if fails_with_only(frozenset({i})))
    for smaller in families_of(family.grid, family.rows, family.fixed | (needed or family.tentative)):
        yield from _traced(smaller, trace)


def _explain(error: Exception, family: Family) -> None:
    if jax.tree.leaves(family.points.statics):
        error.add_note(f"It was raised for {family.describe()}.")
    if isinstance(error, TypeError | ValueError):
        if re.search("(?i)rng|seed", str(error).partition("\n")[0]) and "Trace" in str(error):
            error.add_note('Make a key from the seed, as in nnx.Rngs(jax.random.key(point["seed"])).')
        elif re.search("(?i)trace[dr]|concrete|hashable", str(error)):
            error.add_note(
                "If an axis sets a shape or a Python branch, mark it: grid(width=lal.static([16, 32]))."
            )


def warn_of_idle_axes(unused: dict[Family, PyTree]) -> None:
    """`unused` marks each family's arrays that its program never reads."""
    idle: dict[str, bool] = {}
    varied = set()
    for family, flags in unused.items():
        for (path, column), flag in zip(
            jax.tree.leaves_with_path(family.points.arrays), jax.tree.leaves(flags), strict=True
        ):
            name = name_of(path[:1])
            idle[name] = idle.get(name, True) and flag
            if (
                flag
                and inputs.is_concrete(column)
                and ((values := programs.to_host(column)) != values[:1]).any()
            ):
                varied.add(name)
    if names := sorted(name for name in varied if idle[name]):
        what = f"The axis {' and the axis '.join(map(repr, names))}" if any(names) else "The point"
        inputs.warn(
            f"{what} had no effect on the results. If your function draws from NumPy, it drew once, when it "
            'was compiled: draw from jax.random.key(point["seed"]) instead.'
        )


class Placer:
    """Puts traces on their meshes, with one copy of the NumPy arrays that several close over."""

    def __init__(self) -> None:
        self.latest: dict[Hashable, programs.Traced] = {}

    def __call__(self, mesh: AnyMesh, traced: programs.Traced, role: object = None) -> programs.Traced:
        earlier = self.latest.get((mesh, role))
        self.latest[mesh, role] = share(mesh, _reusing_arrays(traced, earlier) if earlier else traced)
        return self.latest[mesh, role]


def _reusing_arrays(traced: programs.Traced, earlier: programs.Traced) -> programs.Traced:
    def reused(array: AnyArray) -> AnyArray:
        if isinstance(array, jax.Array | jax.Ref) or np.size(array) < 1 << 16:
            return array
        own = np.asarray(array, jax.typeof(array).dtype)
        placed = (x for x in earlier.arrays if isinstance(x, jax.Array) and inputs.is_concrete(x))
        return next((x for x in placed if x.shape == own.shape and digest(x) == digest(own)), array)

    return jax.tree.map(reused, traced)
