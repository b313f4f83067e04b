"""A user's function, traced for each family of a grid: a sweep's `fn`, or a trial that takes a key."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import grids
from lal_jax._runs.engine._devices import AnyMesh, trace_alone, trace_on
from lal_jax._runs.engine._tracing import check_draws, trace_trial, warn_of_idle_axes

_POINTS_TRIED = 8  # of a family, on wider integers


class UserFunction:
    """It is called as `fn(key, point, *shared)`, without the key or the point if there is none.

    Attributes:
        families: Those of the grid, in the order of their first rows.
        trace: Gives a family's mesh and its trace, which is made once.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        points: grids.Points,
        shared: tuple[PyTree, ...],
        key: Key | None,
        mesh: AnyMesh,
    ) -> None:
        self.fn = fn
        self.shared = shared
        self.key = key
        self.mesh = mesh
        self.has_grid = points is not grids.NO_GRID
        self.trace = functools.cache(self._trace)

        preferred = grids.preferred_families(points, floats_as_arrays=key is not None)
        settled = [family for family, _ in grids.trace_families(preferred, self.trace)]
        self.families = sorted(settled, key=lambda family: family.rows[0])

    def _bound(self, family: grids.Family) -> Callable[..., PyTree]:
        """The function, taking only a point's arrays in place of the point."""

        def of_point(arrays: PyTree, *shared: PyTree) -> PyTree:
            result = self.fn(family.points.point(arrays), *shared)
            return jax.tree.map(_as_float_if_huge, result)

        def of_run(key: Key, arrays: PyTree, *shared: PyTree) -> PyTree:
            return self.fn(key, family.points.point(arrays), *shared)

        if not self.has_grid:
            return self.fn
        return of_point if self.key is None else of_run

    def _examples(self, family: grids.Family) -> tuple[PyTree, ...]:
        key = () if self.key is None else (self.key,)
        point = (family.example(),) if self.has_grid else ()
        return *key, *point, *self.shared

    def _trace(self, family: grids.Family) -> tuple[AnyMesh, programs.Traced]:
        trace: Callable[..., Any] = trace_on if self.key is None else trace_trial
        return trace(self.mesh, self._bound(family), *self._examples(family))

    def traced(self, family: grids.Family) -> programs.Traced:
        return self.trace(family)[1]

    def traced_alone(self, family: grids.Family) -> list[programs.Traced]:
        """As a checkpoint knows it: for one device, and with JAX's own draws."""
        mesh, traced = self.trace(family)
        if mesh is None and self.key is None:
            return [traced]
        return [trace_alone(self._bound(family), *self._examples(family)) or traced]

    def is_transformed(self) -> bool:
        """Whether the call is under `jit`, `vmap` or `grad`."""
        traces = [self.traced(family) for family in self.families]
        return programs.is_transformed((self.families[0].grid.arrays, self.key, self.shared, traces))

    def warn(self, *, is_transformed: bool) -> None:
        """Of all that shows before any work is done."""
        first = self.families[0]
        grids.warn_of_many_programs(self.families)
        if self.key is None:
            for family in self.families:
                self._warn_if_points_wrap(family)
        else:
            check_draws(self.traced(first), lambda: self._trace(first)[1])
        if not self.has_grid:
            inputs.warn_if_integers_wrap(self.traced(first), self.fn, *self._examples(first))
        elif not is_transformed:
            place = 0 if self.key is None else 1
            warn_of_idle_axes(
                {family: self.traced(family).program.unused()[place] for family in self.families}
            )

    def _warn_if_points_wrap(self, family: grids.Family) -> None:
        fn = self._bound(family)

        def of_points(points: PyTree, *shared: PyTree) -> object:
            if not jax.tree.leaves(points):
                return fn(points, *shared)
            return jax.lax.map(lambda point: fn(point, *shared), points)

        rows = min(len(family.rows), _POINTS_TRIED)
        inputs.warn_if_integers_wrap(
            self.traced(family), of_points, family.points.arrays, *self.shared, rows=rows
        )


def _as_float_if_huge(value: Any) -> Any:
    """A function of Python's integers may return one that no array of integers can hold."""
    if type(value) is not int:
        return value
    limits = np.iinfo(inputs.default_int())
    return value if limits.min <= value <= limits.max else float(value)
