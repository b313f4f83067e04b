"""What a study gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lal_jax import parallel
from lal_jax._core import programs, results
from lal_jax._core.inputs import Key, PyTree
from lal_jax.parallel._columns import as_points
from lal_jax.studies._plain import generator_for
from lal_jax.studies._tally import Failure, Path, Tally, check_shapes


@results.printable
@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A trial's results over scenarios and runs.

    Attributes:
        values: The trial's structure, with each value as a NumPy array `(scenarios, runs)`; NaN where a run
            gave none. None unless they were kept.
        failures: The first few failed runs of each scenario, each with its `scenario`, `run` and `message`.
        n_runs: The number of runs in each scenario.
        grid: The scenarios.
    """

    values: Any
    failures: list[Failure]
    n_runs: int
    grid: PyTree
    _rows: dict[str, list[Any]]  # the table's columns, with the scenario's number in place of its axes
    _key: Key
    _compiled: bool

    def table(self) -> Any:
        """A pandas frame with a row for each scenario, method and quantity.

        It has the axes, `method`, `quantity`, `mean`, its Monte Carlo `standard_error`, and `n_failed`. A run
        that raised, or gave NaN for any quantity of a method, is left out of that method's means.
        """
        frame = parallel.table(self.grid).iloc[self._rows["scenario"]].reset_index(drop=True)
        columns = {name: x for name, x in self._rows.items() if name != "scenario"}
        if "method" in frame and set(columns["method"]) == {""}:
            del columns["method"]
        return frame.assign(**{name + "_" * (name in frame): column for name, column in columns.items()})

    def replay(self, trial: Callable[..., PyTree], scenario: int, run: int, *shared: Any) -> Any:
        """Call the trial as one run did, so that its error can be seen or debugged.

        Args:
            trial: The study's trial.
            scenario: The scenario's row in the grid.
            run: The run's index.
            *shared: As the study had them.

        Returns:
            What the trial returns.
        """
        points = as_points(self.grid, "grid")
        if not (0 <= scenario < points.length and 0 <= run < self.n_runs):
            raise IndexError(
                f"There are {points.length:,} scenarios of {self.n_runs:,} runs; got {scenario} and {run}."
            )
        if not self._compiled:
            return trial(
                generator_for(programs.to_host(self._key).tolist(), run), points.typed(scenario), *shared
            )
        point = jax.tree.map(jax.numpy.asarray, points.arrays_at(scenario))
        return trial(jax.random.fold_in(self._key, run), points.point(point, scenario), *shared)

    def _shown(self) -> dict[str, object]:
        return {
            "scenarios": len(set(self._rows["scenario"])),
            "n_runs": self.n_runs,
            "methods": [name for name in dict.fromkeys(self._rows["method"]) if name != ""] or None,
            "quantities": list(dict.fromkeys(self._rows["quantity"])),
            "first failure": self.failures[0].message if self.failures else None,
        }


def rows_of(tallies: list[Tally], n_runs: int) -> dict[str, list[Any]]:
    """An array gives a quantity for each entry. A scenario in which every run raised has every row."""
    shapes, rows = shapes_of(tallies), []
    for scenario, tally in enumerate(tallies):
        for path in (path for path in shapes if path in tally.moments or not tally.moments):
            method, quantity = ("", "", *(path or ["value"]))[-2:]
            mean, error, count = tally.estimate(path, shapes[path])
            for index in np.ndindex(shapes[path]):
                name = "_".join(map(str, [quantity, *index])) if index else quantity
                rows.append((scenario, method, name, mean[index], error[index], n_runs - int(count[index])))
    names = "scenario", "method", "quantity", "mean", "standard_error", "n_failed"
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def shapes_of(tallies: list[Tally]) -> dict[Path, tuple[int, ...]]:
    shapes: dict[Path, tuple[int, ...]] = {}
    for path, moments in (item for tally in tallies for item in tally.moments.items()):
        check_shapes(path, {shapes.setdefault(path, moments.mean.shape), moments.mean.shape})
    if mixed := [path for path in shapes if any(path[:end] in shapes for end in range(len(path)))]:
        raise ValueError(
            f"trial must return one structure, but gave both a dict and a number on the way to {mixed[0]}."
        )
    return shapes


def values_of(tallies: list[Tally], n_runs: int) -> Any:
    nested: dict[Any, Any] = {}
    for path, shape in shapes_of(tallies).items():
        found = [(x, x.values[path]) for tally in tallies for x in tally.batches or [] if path in x.values]
        dtype = np.result_type(*{values.dtype for _, values in found})
        if sum(len(values) for _, values in found) == len(tallies) * n_runs:
            whole = np.empty((len(tallies), n_runs, *shape), dtype)
        else:
            whole = np.full((len(tallies), n_runs, *shape), np.nan, dtype if dtype.kind == "f" else float)
        for batch, values in found:
            whole[batch.scenario, batch.start : batch.stop] = values
        if not path:
            return whole
        (nested.setdefault(path[0], {}) if len(path) > 1 else nested)[path[-1]] = whole
    return nested
