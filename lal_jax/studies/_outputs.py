"""A finished study's quantities, found by name."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids
from lal_jax.parallel import CellLabels, at_each_point, labels_of_outputs
from lal_jax.studies._moments import Mean
from lal_jax.studies._quantities import Path, method_of, named_values, names_in_table


class Scenarios:
    """A study's grid. `digits` is the same with every digit, if the trial got those."""

    def __init__(self, grid: PyTree, digits: PyTree) -> None:
        self.grid = grid
        self.digits = digits

    def points(self) -> grids.Points:
        if self.digits is None:
            return grids.as_points(self.grid, "grid")
        return grids.as_points(self.digits, "grid", narrow=False)

    def frame(self) -> Any:
        return grids.frame_of(self.points(), grids.axis_names(self.grid), {})


class Output(NamedTuple):
    """What the trial gave at a path, or the entry of it at `entry`. `shape` is that in one run."""

    path: Path
    entry: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def method(self) -> Hashable:
        return names_in_table(self.path)[0]

    def table_names(self) -> Iterator[tuple[Any, Any]]:
        """The method and quantity of each entry's rows."""
        return (names_in_table(self.path, self.entry + index) for index in np.ndindex(self.shape))


class Outputs:
    """Arrays here have the scenarios first, and the runs last."""

    def __init__(
        self,
        scenarios: Scenarios,
        n_runs: int,
        rows: dict[str, list[Any]],
        values: Any,
        shapes: dict[Path, tuple[int, ...]] | None,
    ) -> None:
        self.scenarios = scenarios
        self.n_scenarios = scenarios.points().length
        self.n_runs = n_runs
        self.rows = rows
        self.kept = None if values is None else dict(named_values(values))
        self.shapes = self._shapes_of_an_old_study() if shapes is None else shapes

    def _shapes_of_an_old_study(self) -> dict[Path, tuple[int, ...]]:
        """Without its runs, an array is known only by the names of its entries."""
        if self.kept is not None:
            return {path: values.shape[2:] for path, values in self.kept.items()}
        names = zip(self.rows["method"], self.rows["quantity"], strict=True)
        return {(quantity,) if method == "" else (method, quantity): () for method, quantity in names}

    def find(self, quantity: Hashable) -> dict[Hashable, Output]:
        """By method. An entry of an array may be named as the table names it."""
        found: dict[Hashable, Output] = {}
        for path, shape in self.shapes.items():
            method, name = names_in_table(path)
            if name == quantity:
                found[method] = Output(path, (), shape)
            elif shape and isinstance(quantity, str) and quantity.startswith(f"{name}_"):
                for index in np.ndindex(shape):
                    if names_in_table(path, index)[1] == quantity:
                        found.setdefault(method, Output(path, index, ()))
        return found

    def require(self, quantity: Hashable, role: str) -> dict[Hashable, Output]:
        if not isinstance(quantity, Hashable):
            raise TypeError(f"{role} must be the name of a quantity, got a {type(quantity).__name__}.")
        if found := self.find(quantity):
            return found
        raise ValueError(f"{role} must be one of {self.quantities()}, got {quantity!r}.")

    def quantities(self) -> list[Hashable]:
        return list(dict.fromkeys(names_in_table(path)[1] for path in self.shapes))

    def labels(self, outputs: list[Output]) -> CellLabels:
        """Of the cells that `by_cell` gives."""
        own = labels_of_outputs([output.method for output in outputs], [output.shape for output in outputs])
        n_cells = sum(np.prod(output.shape, dtype=int) for output in outputs)
        return at_each_point(own, n_cells, (self.n_scenarios,))

    def by_cell(self, arrays: list[Any]) -> np.ndarray:
        """An array for each output as one vector: by scenario, then output, then entry."""
        return np.concatenate([np.reshape(x, (self.n_scenarios, -1)) for x in arrays], axis=1).ravel()

    def check_lines_up(self, given: Any, shape: tuple[int, ...], output: Output, name: str) -> None:
        """`given` has this shape, and is to broadcast to the scenarios and the output's entries."""
        inputs.check_aligned({"grid": self.scenarios.grid, name: given})
        if output.shape and shape == (self.n_scenarios,) != (1,):
            by_scenario = f"For one for each scenario, give it shape {(*shape, *[1] * len(output.shape))}."
            by_entry = f" For one for each entry, {(1, *shape)}." if shape == output.shape[-1:] else ""
            raise ValueError(
                f"{name} has shape {shape}, beside {self.n_scenarios} scenarios and a quantity of shape "
                f"{output.shape}. {by_scenario}{by_entry}"
            )

    def mean(self, output: Output) -> Mean:
        """With a count of 0 in a scenario that never gave it."""
        rows = self._rows_of(output)
        value, error, n_failed = (
            np.array(self.rows[name])[rows] for name in ("mean", "standard_error", "n_failed")
        )
        is_given = rows >= 0
        count = np.where(is_given, self.n_runs - n_failed, 0)
        return Mean(np.where(is_given, value, np.nan), np.where(is_given, error, np.nan), count)

    def runs(self, output: Output) -> np.ndarray:
        """In float64, with NaN where the output's method failed."""
        if self.kept is None:
            raise ValueError(
                "This needs each run's values, but the study has keep=False. Run it without that."
            )
        values = self.kept[output.path][:, :, *output.entry].astype(float)
        for path, shape in self.shapes.items():
            if method_of(path) == method_of(output.path):
                is_nan = np.isnan(self.kept[path]).any(axis=tuple(range(2, 2 + len(shape))))
                values[is_nan & self.is_given(Output(path, (), shape))[:, None]] = np.nan
        return np.moveaxis(values, 1, -1)

    def is_given(self, output: Output) -> np.ndarray:
        """Whether the table has it, in each scenario."""
        rows = self._rows_of(output).reshape(self.n_scenarios, -1)
        return rows.max(axis=1, initial=-1) >= 0

    def _rows_of(self, output: Output) -> np.ndarray:
        """Its rows in the table, or -1."""
        names = list(output.table_names())
        rows = [
            [self._row_of.get((scenario, *name), -1) for name in names]
            for scenario in range(self.n_scenarios)
        ]
        return np.array(rows, int).reshape(self.n_scenarios, *output.shape)

    @functools.cached_property
    def _row_of(self) -> dict[tuple[int, Any, Any], int]:
        row_of: dict[tuple[int, Any, Any], int] = {}
        for row, name in enumerate(zip(*map(self.rows.get, ("scenario", "method", "quantity")), strict=True)):
            if row_of.setdefault(name, row) != row:
                raise ValueError(f"{name[2]!r} names both a quantity and an entry of an array. Rename one.")
        return row_of


def of_method(found: dict[Hashable, Output], method: Hashable, role: str, quantity: Hashable) -> Output:
    if list(found) == [""] and method != "":
        raise ValueError(
            f"{role} is {method!r}, but the trial names no methods. Return {{method: {{quantity: number}}}}."
        )
    if not isinstance(method, Hashable) or method not in found:
        raise ValueError(f"{role} must be one of {list(found)}, which give {quantity!r}; got {method!r}.")
    return found[method]
