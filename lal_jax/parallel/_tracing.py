"""Trace a user's function for each family of a grid, and tell what is amiss with it."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._columns import Points, as_points, name_of
from lal_jax.parallel._devices import AnyMesh, share
from lal_jax.parallel._family import Family, families_of
from lal_jax.parallel._identity import digest
from lal_jax.parallel._static import static

T = TypeVar("T")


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


def _exponents(family: Family, trace: Callable[[Family], T]) -> frozenset[int]:
    """The columns of integers that meet `**` or `<<`. For arrays of integers, 10 ** -3 is 0."""
    columns, structure = jax.tree.flatten(family.grid.take(family.rows[:1]).whole())
    integers, found = [i for i in family.tentative if type(columns[i][0]) is int], set[int]()
    for i in integers:
        columns[i] = static([_Watched(columns[i][0], functools.partial(found.add, i))])
    if integers:
        probe = as_points(jax.tree.unflatten(structure, columns), "grid")._replace(names=family.grid.names)
        with contextlib.suppress(Exception):
            trace(Family(probe, np.arange(1), frozenset(range(len(columns)))))
    return frozenset(found)


class _Watched(int):
    """An integer that reports when it, or a sum or product made from it, meets a power or a shift."""

    report: Callable[[], None]

    def __new__(cls, value: int, report: Callable[[], None]) -> _Watched:
        watched = super().__new__(cls, value)
        watched.report = report
        return watched

    def _apply(self, name: str, *others: object) -> object:
        result = getattr(int, name)(self, *others)
        if result is not NotImplemented and ("pow" in name or "shift" in name):
            self.report()
        return _Watched(result, self.report) if type(result) is int else result


for _name in (
    "neg",
    *(side + name for name in ("add", "sub", "mul", "floordiv", "pow", "lshift") for side in ("", "r")),
):
    setattr(_Watched, f"__{_name}__", functools.partialmethod(_Watched._apply, f"__{_name}__"))


def _traced(family: Family, trace: Callable[[Family], T]) -> Iterator[tuple[Family, T]]:
    if needed := _exponents(family, trace):
        for smaller in families_of(family.grid, family.rows, family.fixed | needed):
            yield from _traced(smaller, trace)
        return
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


def are_the_same(first: programs.Traced, second: programs.Traced) -> bool:
    """What a function draws from NumPy is drawn once, as it is traced. A second trace shows that."""
    pairs = zip(first.arrays, second.arrays, strict=False)
    return first.program.digest == second.program.digest and all(
        a is b or digest(a) == digest(b) for a, b in pairs
    )
