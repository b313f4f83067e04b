"""What a study gives."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from lal_jax._core import inputs, programs, results
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import grids
from lal_jax.studies._plain import generator_for, own_copy
from lal_jax.studies._tally import Failure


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
    _digits: PyTree = None  # a plain study's grid with every digit, which release 0.3 did not keep

    def table(self) -> Any:
        """A pandas frame with a row for each scenario, method and quantity.

        It has the axes, `method`, `quantity`, `mean`, its Monte Carlo `standard_error`, and `n_failed`. A run
        that raised, or gave NaN or nothing for any quantity of a method, is left out of that method's means.
        """
        scenarios = grids.frame_of(self._points(), grids.axis_names(self.grid), {})
        frame = scenarios.iloc[self._rows["scenario"]].reset_index(drop=True)
        columns = {name: x for name, x in self._rows.items() if name != "scenario"}
        if "method" in frame and set(columns["method"]) == {""}:
            del columns["method"]
        return grids.with_columns(frame, columns)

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
        points = self._points()
        if not (0 <= scenario < points.length and 0 <= run < self.n_runs):
            raise IndexError(
                f"There are {points.length:,} scenarios of {self.n_runs:,} runs; got {scenario} and {run}."
            )
        if self._compiled:
            return self._replay_compiled(trial, points, scenario, run, inputs.as_shared(shared))
        generator = generator_for(programs.to_host(self._key).tolist(), run)
        return trial(generator, own_copy(points.typed(scenario)), *shared)

    def _replay_compiled(
        self, trial: Callable[..., PyTree], points: grids.Points, scenario: int, run: int, shared: PyTree
    ) -> Any:
        key = jax.random.fold_in(self._key, run)
        shared = jax.tree.map(jax.numpy.asarray, shared)
        family = grids.family_of_row(points, scenario, floats_as_arrays=True)

        def trace(family: grids.Family) -> object:
            def of_arrays(arrays: PyTree) -> None:
                trial(key, family.points.point(arrays), *shared)

            return programs.trace(of_arrays, family.example())

        if family.numbers:  # they go the way that they went in the study, if the trial is still the same
            with contextlib.suppress(Exception):
                family, _ = next(grids.trace_families([family], trace))
        return trial(key, family.point_at(scenario), *shared)

    def _points(self) -> grids.Points:
        if self._digits is None:
            return grids.as_points(self.grid, "grid")
        return grids.as_points(self._digits, "grid", narrow=False)

    def _shown(self) -> dict[str, object]:
        return {
            "scenarios": len(set(self._rows["scenario"])),
            "n_runs": self.n_runs,
            "methods": [name for name in dict.fromkeys(self._rows["method"]) if name != ""] or None,
            "quantities": list(dict.fromkeys(self._rows["quantity"])),
            "first failure": self.failures[0].message if self.failures else None,
        }
