"""What a check of coverage found, and what that allows one to say."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, results
from lal_jax._core.inputs import ArrayLike, PyTree
from lal_jax._runs import grids
from lal_jax.parallel import _wording
from lal_jax.parallel._cells import CellLabels, Cells, at_each_point, frame_of_cells, labels_of_outputs
from lal_jax.parallel._claim import Findings
from lal_jax.parallel._sequential import evidence_of_too_few
from lal_jax.parallel._table import table


@results.pytree
class CoverageCheck:
    """How often a claim held in simulation.

    It unpacks as `coverage, low, high, consistent`. As a boolean it is `consistent`, or with a tolerance
    whether the claim holds, so it can be asserted. The numbers have the structure of the trial's result.
    Checks with a tolerance, and those of a study, print under the names of subclasses.

    A sweep of checks is true if each of them is. Each has its own `significance`, so their chances of a
    false "too low" add up. `Study.check` controls that over all scenarios.

    Attributes:
        coverage: The share of runs in which it held.
        low: The lower end of an exact binomial interval. These hold for all cells together. After a
            sequential check they are wider, so as to hold wherever it stopped.
        high: The upper end.
        consistent: The coverage was not shown to be too low, and no run gave NaN. Few runs show little.
        target: The promised coverage.
        standard_error: The Monte Carlo error of `coverage`.
        n_nan: The number of runs that gave NaN.
        n_runs: The number of runs used. Without a tolerance it is no array, and None after `jit` or `vmap`.
        tolerance: As given.
        runs_needed: With a tolerance, about how many runs reach a verdict whatever the coverage.
        too_high: If the check is two-sided, whether some cell's verdict is "too high". Otherwise None.
    """

    coverage: Any
    low: Any
    high: Any
    consistent: jax.Array
    target: Any
    standard_error: Any
    n_nan: Any

    # Released checks are restored into these trees, so they can gain no field.
    n_runs = tolerance = runs_needed = too_high = None  # type: Any

    @property
    def verdict(self) -> Any:
        """One of "holds", "too low", "too high" and "undecided", for all cells together.

        Without a tolerance it is that of a tolerance of 0. A sweep of checks has an array, one for each.
        """
        inputs.require_concrete("A verdict is text, so it cannot be read under jit. Return the check.", self)
        words = self._findings().words()
        return words if words.ndim else str(words)

    def table(self, grid: PyTree = None, **entries: ArrayLike) -> Any:
        """A pandas frame with a row for each cell: each point, method and entry of an array.

        After its labels come `coverage`, `low`, `high`, `verdict`, `target` and `n_failed`. A sequential
        check may stop while the cells that did not stop it are undecided.

        Args:
            grid: The points of a sweep of checks. Their axes then take the place of the `point` column.
            **entries: A name and values for each axis of the trial's array, in order, such as
                `penalty=penalties`. They take the place of the `entry` column.

        Returns:
            A `pandas.DataFrame`.
        """
        inputs.require_concrete("A table cannot be made under jit. Return the check.", self)
        columns = self._cells()._asdict()
        labels = columns.pop("labels")
        del columns["grid"]
        return frame_of_cells(labels, self._frame_of_points(grid), entries, columns)

    def __bool__(self) -> bool:
        return bool(np.all(self._passes()))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.coverage, self.low, self.high, self.consistent))

    def _passes(self) -> Any:
        return self.consistent

    def _findings(self) -> Findings:
        """Of each check, for all of its cells."""
        found = self._cell_findings().together()
        return found._replace(holds=found.holds & np.asarray(self.consistent))

    def _cell_findings(self) -> Findings:
        found = self._interval_findings()
        return found._replace(holds=found.holds & (self._by_cell(self.n_nan) == 0))

    def _interval_findings(self) -> Findings:
        low, high, target = map(self._by_cell, (self.low, self.high, self.target))
        return Findings.of_intervals(low, high, target, self._tolerances(), self.too_high is not None)

    def _tolerances(self) -> Any:
        return 0 if self.tolerance is None else self._by_cell(self.tolerance)

    def _by_cell(self, field: object) -> np.ndarray:
        """With the shape of the batch, and then the cells."""
        batch = np.shape(self.consistent)
        return np.concatenate([np.asarray(x).reshape(*batch, -1) for x in jax.tree.leaves(field)], axis=-1)

    def _cells(self) -> Cells:
        numbers = self.coverage, self.low, self.high, self.target, self.n_nan
        coverage, low, high, target, n_failed = (self._by_cell(field).ravel() for field in numbers)
        verdicts = self._cell_findings().words()
        labels = at_each_point(self._labels(), verdicts.shape[-1], verdicts.shape[:-1])
        return Cells(labels, self._grid(), coverage, low, high, verdicts.ravel(), target, n_failed)

    def _labels(self) -> CellLabels:
        """Of the cells of one check."""
        outputs = jax.tree.leaves_with_path(self.coverage)
        shapes = [np.shape(output)[np.ndim(self.consistent) :] for _, output in outputs]
        return labels_of_outputs([grids.name_of(path) for path, _ in outputs], shapes)

    def _grid(self) -> PyTree:
        return None

    def _frame_of_points(self, grid: PyTree) -> Any:
        return None if grid is None else table(grid)

    def _describe_point(self, point: int) -> str:
        return f"point {point}"

    def _shown(self) -> dict[str, object]:
        names = "coverage", "low", "high", "target", "tolerance", "consistent", "n_runs"
        numbers = {name: getattr(self, name) for name in names}
        if self.consistent is None or not results.is_readable(*jax.tree.leaves(self)):
            return numbers
        cells = self._cells()
        verdict = str(Findings(*map(np.ravel, self._findings())).together().words())
        shown: dict[str, object] = {"verdict": verdict}
        if cells.verdict.size > 1:
            shown["cells"] = _wording.count_of(cells.verdict)
            if verdict != "holds" and verdict in cells.verdict:
                shown["worst"] = _wording.worst_cell(cells, verdict, self._describe_point)
        return shown | numbers | self._remarks(cells, verdict)

    def _remarks(self, cells: Cells, verdict: str) -> dict[str, object]:
        remarks: dict[str, object] = {}
        if has_failures := cells.n_failed.any():
            remarks["n_nan"] = self.n_nan
        if verdict == "undecided" and self.tolerance is None:
            remarks["cannot rule out"] = _wording.not_ruled_out(cells)
        elif verdict == "undecided" and not has_failures:
            remarks["needs"] = _wording.runs_needed(float(np.max(self.runs_needed)))
        if self.too_high is None and self:
            remarks["note"] = _wording.note_on_few_misses(cells)
        return remarks


@results.pytree
class ToleranceCheck(CoverageCheck):
    """Whether a claim held in simulation, to within a tolerance."""

    holds: jax.Array
    too_low: jax.Array
    n_runs: Any
    tolerance: Any
    runs_needed: Any

    def _passes(self) -> Any:
        return self.holds

    def _findings(self) -> Findings:
        too_high = np.zeros_like(self.too_low) if self.too_high is None else self.too_high
        return Findings(self.holds, self.too_low, too_high)

    def _cell_findings(self) -> Findings:
        """A sequential test is sharper than its intervals, so what it found overrules them.

        For a fixed test the two agree, and this changes nothing.
        """
        own, whole = super()._cell_findings(), Findings(*map(self._by_cell, self._findings()))
        coverage, target = self._by_cell(self.coverage), self._by_cell(self.target)
        tolerance = self._tolerances()
        lacking = evidence_of_too_few(coverage, target, tolerance, self._by_cell(self.n_runs))
        excess = evidence_of_too_few(1 - coverage, 1 - target, tolerance, self._by_cell(self.n_runs))
        return Findings(
            whole.holds | (own.holds & ~own.holds.all(axis=-1, keepdims=True)),
            whole.too_low & _to_blame(own.too_low, lacking),
            whole.too_high & _to_blame(own.too_high, excess),
        )


def _to_blame(shown: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """The cells whose intervals show a fault, or else those with the most evidence of it."""
    strongest = evidence == evidence.max(axis=-1, keepdims=True)
    return np.where(shown.any(axis=-1, keepdims=True), shown, strongest)


@results.pytree
class TwoSidedCheck(ToleranceCheck):
    """Whether a claim held in simulation, to within a tolerance on either side."""

    too_high: jax.Array
