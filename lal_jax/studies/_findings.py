"""What a study gives."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax

from lal_jax._core import inputs, programs, results
from lal_jax._core.inputs import ArrayLike, Key, PyTree
from lal_jax._runs import grids
from lal_jax.parallel import CoverageCheck, as_claim
from lal_jax.studies._check import check_of
from lal_jax.studies._frames import comparison_of, performance_of
from lal_jax.studies._outputs import Outputs, Scenarios
from lal_jax.studies._plain import generator_for, own_copy
from lal_jax.studies._quantities import Path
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
    _shapes: dict[Path, tuple[int, ...]] | None = None  # of each output in a run, nor did it keep these

    def table(self) -> Any:
        """A pandas frame with a row for each scenario, method and quantity.

        It has the axes, `method`, `quantity`, `mean`, its Monte Carlo `standard_error`, and `n_failed`. A run
        that raised, or gave NaN or nothing for any quantity of a method, is left out of that method's means.
        """
        scenarios = Scenarios(self.grid, self._digits).frame()
        frame = scenarios.iloc[self._rows["scenario"]].reset_index(drop=True)
        columns = {name: x for name, x in self._rows.items() if name != "scenario"}
        if "method" in frame and set(columns["method"]) == {""}:
            del columns["method"]
        return grids.with_columns(frame, columns)

    def check(
        self,
        quantity: Hashable,
        *,
        target: Any,
        tolerance: ArrayLike,
        method: Any = None,
        significance: ArrayLike = 0.01,
        two_sided: bool = False,
    ) -> CoverageCheck:
        """Test whether a boolean quantity is true at least a fraction `target` of the time, in every cell.

        A cell is a scenario, a method and, if the quantity is an array, an entry of it. Each of the K cells
        gets the exact binomial interval of `check_coverage`, with the error level `significance / K`. So the
        chance that any verdict is wrong is at most `significance`, although the cells share their keys.

        A failed run counts as a miss for an interval's lower end, and as a hit for its upper end. So it can
        only leave a cell undecided, as does a method that a scenario lacks. The runs need not have been kept.

        Args:
            quantity: Its name in the trial's result.
            target: The promised coverage, 1 - alpha. It broadcasts to `(scenarios, *shape of the quantity)`.
                For an array, a vector as long as the grid is refused: give it both axes. A dict gives a
                target for each method.
            tolerance: The shortfall that must not pass, such as 0.01.
            method: The name of the method to check, or a list of them. By default, all with this quantity.
            significance: The most chance of a wrong verdict, in any cell.
            two_sided: As in `check_coverage`.

        Returns:
            A `CoverageCheck`, whose numbers are vectors in the order of its table.

        Examples:
            >>> def trial(key, point):
            ...     losses = jax.random.normal(key, (point["n"] + 1,))
            ...     return {"covered": losses[0] <= jnp.quantile(losses[1:], 0.9)}
            >>> study = lal.study(jax.random.key(0), trial, lal.grid(n=lal.static([9, 999])), 10_000)
            >>> check = study.check("covered", target=0.9, tolerance=0.02)
            >>> check.verdict, check.table()["verdict"].tolist()
            ('too low', ['too low', 'holds'])

        References:
            Clopper and Pearson (1934), The Use of Confidence or Fiducial Limits Illustrated in the Case of
            the Binomial. doi:10.1093/biomet/26.4.404
        """
        if tolerance is None:
            raise TypeError("tolerance must be the shortfall that must not pass, such as 0.01; got None.")
        claim = as_claim(tolerance, significance, two_sided)
        return check_of(self._outputs(), quantity, method, target, claim)

    def compare(self, quantity: Hashable, method: Hashable, baseline: Hashable) -> Any:
        """The mean of a method's quantity less the baseline's, on the same runs.

        For the differences $d_i$ in n runs, with standard deviation s, the standard error is $s / sqrt(n)$.
        A run in which either method failed is left out. It needs the kept runs.

        Args:
            quantity: Its name in the trial's result.
            method: The name of a method.
            baseline: The name of the method to subtract.

        Returns:
            A pandas frame with the axes, `entry` for an array, `difference`, `standard_error` and `n_failed`.

        Examples:
            >>> def trial(key, point):
            ...     x = point["scale"] * jax.random.normal(key, (9,))
            ...     return {"mean": {"loss": x.mean() ** 2}, "median": {"loss": jnp.median(x) ** 2}}
            >>> study = lal.study(jax.random.key(0), trial, lal.grid(scale=[1, 2]), 100_000)
            >>> study.compare("loss", "median", "mean").round(1)
               scale  difference  standard_error  n_failed
            0      1         0.1             0.0         0
            1      2         0.2             0.0         0
        """
        return comparison_of(self._outputs(), quantity, method, baseline)

    def performance(
        self,
        estimate: Hashable,
        truth: Any,
        *,
        standard_error: Hashable | None = None,
        low: Hashable | None = None,
        high: Hashable | None = None,
    ) -> Any:
        """The measures of `lal.performance` for each scenario, and each method that gives the estimate.

        A method that lacks a standard error or an interval has NaN for their measures. Failed runs are left
        out. It needs the kept runs.

        Args:
            estimate: The name of a quantity.
            truth: The name of a quantity or else of an axis, or numbers that broadcast to
                `(scenarios, *shape of the estimate)`. The quantity may stand beside the methods.
            standard_error: The name of a quantity.
            low: The same, for an interval's lower end.
            high: The same, for its upper end.

        Returns:
            A pandas frame with the axes, `method`, `entry` for an array, a column for each measure, and
            `n_failed`. Each measure is followed by its Monte Carlo standard error, such as `bias_mcse`.

        Examples:
            >>> def trial(key, point):
            ...     x = jax.random.normal(key, (point["n"],))
            ...     return {"plug-in": {"variance": x.var()}}
            >>> study = lal.study(jax.random.key(0), trial, lal.grid(n=lal.static([2, 5])), 100_000)
            >>> study.performance("variance", 1.0)[["n", "method", "bias"]].round(1)
               n   method  bias
            0  2  plug-in  -0.5
            1  5  plug-in  -0.2
        """
        names = {"standard_error": standard_error, "low": low, "high": high}
        given = {role: name for role, name in names.items() if name is not None}
        return performance_of(self._outputs(), estimate, truth, given)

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
        points = Scenarios(self.grid, self._digits).points()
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

    def _outputs(self) -> Outputs:
        scenarios = Scenarios(self.grid, self._digits)
        return Outputs(scenarios, self.n_runs, self._rows, self.values, self._shapes)

    def _shown(self) -> dict[str, object]:
        return {
            "scenarios": len(set(self._rows["scenario"])),
            "n_runs": self.n_runs,
            "methods": [name for name in dict.fromkeys(self._rows["method"]) if name != ""] or None,
            "quantities": list(dict.fromkeys(self._rows["quantity"])),
            "first failure": self.failures[0].message if self.failures else None,
        }
