"""A verdict for each cell of a study, from its tallies."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, results
from lal_jax._core.inputs import PyTree
from lal_jax.parallel import CellLabels, Claim, Findings, ToleranceCheck, fixed_test
from lal_jax.studies._moments import Mean
from lal_jax.studies._outputs import Output, Outputs, Scenarios, of_method
from lal_jax.studies._quantities import spelt


@dataclasses.dataclass(frozen=True, eq=False)
class CellsOfStudy:
    scenarios: Scenarios
    labels: CellLabels


@results.pytree
class StudyCheck(ToleranceCheck):
    """Whether a claim held in each cell of a study, to within a tolerance."""

    too_high: Any
    _origin: Any = results.static_field(default=None)

    def _cell_findings(self) -> Findings:
        """The intervals already allow for the failed runs."""
        return self._interval_findings()

    def _labels(self) -> CellLabels:
        return self._origin.labels

    def _grid(self) -> PyTree:
        return self._origin.scenarios.grid

    def _frame_of_points(self, grid: PyTree) -> Any:
        return self._origin.scenarios.frame() if grid is None else super()._frame_of_points(grid)

    def _describe_point(self, point: int) -> str:
        return self._origin.scenarios.points().describe(point)


def check_of(study: Outputs, quantity: Hashable, method: Any, target: Any, claim: Claim) -> StudyCheck:
    inputs.require_concrete("A study's check is made on the host, so it cannot run under jit.", target, claim)
    found = study.require(quantity, "quantity")
    outputs = list(found.values()) if method is None else _of_methods(found, method, quantity)
    targets = study.by_cell([_target_of(output, target, study, claim) for output in outputs])

    means = [study.mean(output) for output in outputs]
    hits = study.by_cell([_hits(mean, output) for mean, output in zip(means, outputs, strict=True)])
    coverage, _, n_used = (study.by_cell(list(field)) for field in zip(*means, strict=True))
    n_failed = study.n_runs - n_used
    _warn_of_absent_methods(study, outputs)
    claim.warn_if_alpha_is_the_target(targets, coverage)

    counts = hits, n_used - hits, n_failed
    hits, misses, unknown = (count.astype(targets.dtype) for count in counts)
    low, high, findings, runs_needed = fixed_test(hits, misses, targets, claim, unknown)
    fields: dict[str, Any] = {
        "coverage": coverage,
        "low": low,
        "high": high,
        "consistent": ~np.any(jax.device_get([findings.too_low, findings.too_high])),
        "target": targets,
        "standard_error": np.sqrt(np.abs(coverage * (1 - coverage)) / np.maximum(n_used, 1)),
        "n_nan": n_failed,
        "holds": findings.holds,
        "too_low": findings.too_low,
        "too_high": findings.too_high if claim.two_sided else None,
        "n_runs": np.int64(study.n_runs),
        "tolerance": claim.tolerance,
        "runs_needed": runs_needed,
    }
    return StudyCheck(**jax.device_put(fields), _origin=CellsOfStudy(study.scenarios, study.labels(outputs)))


def _warn_of_absent_methods(study: Outputs, outputs: list[Output]) -> None:
    """The study's table has no row for those, and so counts no failure."""
    for output in outputs:
        if absent := np.flatnonzero(~study.is_given(output)).tolist():
            inputs.warn(
                f"No run gave {spelt(output.path)} at {study.scenarios.points().describe(absent[0])}, so the "
                "check cannot hold there. If that is meant, read the other cells' verdicts in its table."
            )
            return


def _of_methods(found: dict[Hashable, Output], method: Any, quantity: Hashable) -> list[Output]:
    methods = method if isinstance(method, list) else [method]
    outputs = [of_method(found, name, "method", quantity) for name in methods]
    if not outputs or len(set(outputs)) < len(outputs):
        raise ValueError(f"method must name at least one method, and none twice; got {method}.")
    return outputs


def _target_of(output: Output, target: Any, study: Outputs, claim: Claim) -> np.ndarray:
    labels = getattr(target, "index", ()) if hasattr(target, "to_dict") else ()
    if isinstance(output.method, str) and output.method in labels:  # a Series by method
        target = target.to_dict()
    if isinstance(target, Mapping):
        if output.method not in target:
            raise ValueError(
                f"target has no entry for the method {output.method!r}, only for {list(target)}."
            )
        target = target[output.method]
    study.check_lines_up(target, inputs.as_array(target, "target").shape, output, "target")
    return np.asarray(claim.as_target(target, (study.n_scenarios, *output.shape)))


def _hits(mean: Mean, output: Output) -> np.ndarray:
    """The mean of x (1 - x) is 0 for booleans, and for no other integers or numbers in [0, 1]."""
    share, error = (np.where(mean.count > 0, x, 0) for x in (mean.value, mean.standard_error))
    variance = np.square(np.where(mean.count > 1, error, 0)) * (mean.count - 1)
    with np.errstate(invalid="ignore"):
        is_boolean = np.abs(share * (1 - share) - variance) <= 1e-10
    if not is_boolean.all():
        raise ValueError(
            f"A check counts booleans, or 1, 0 and NaN, but trial's {spelt(output.path)} holds other "
            "numbers. Return whether the claim held in that run."
        )
    return np.round(share * mean.count)
