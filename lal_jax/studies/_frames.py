"""Frames from a study's kept runs: two methods side by side, and estimators' measures."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from lal_jax._core import inputs
from lal_jax._runs import grids
from lal_jax.parallel import frame_of_cells
from lal_jax.studies._moments import Moments
from lal_jax.studies._outputs import Output, Outputs, of_method
from lal_jax.studies._performance import MEASURES, measures_on_host


def comparison_of(study: Outputs, quantity: Hashable, method: Hashable, baseline: Hashable) -> Any:
    found = study.require(quantity, "quantity")
    own, other = (
        of_method(found, method, "method", quantity),
        of_method(found, baseline, "baseline", quantity),
    )
    if own.shape != other.shape:
        raise ValueError(
            f"{quantity!r} has shape {own.shape} for {method!r} and {other.shape} for {baseline!r}, so its "
            "entries cannot be paired."
        )
    means = []
    for ours, theirs in zip(study.runs(own), study.runs(other), strict=True):
        is_paired = ~(np.isnan(ours) | np.isnan(theirs)).reshape(-1, study.n_runs).any(axis=0)
        moments = Moments(own.shape)
        with np.errstate(invalid="ignore"):
            moments.add(np.moveaxis(ours - theirs, -1, 0), is_paired)
        means.append(moments.estimate())
    difference, error, n_used = (np.ravel(field) for field in zip(*means, strict=True))
    if (np.isnan(difference) & (n_used > 0)).any():
        inputs.warn(f"Some differences are NaN, since {quantity!r} is infinite in some runs of both methods.")

    labels = study.labels([own])
    del labels["method"]
    columns = {
        "difference": difference,
        "standard_error": error,
        "n_failed": study.n_runs - n_used.astype(int),
    }
    return frame_of_cells(labels, study.scenarios.frame(), {}, columns)


def performance_of(study: Outputs, estimate: Hashable, truth: Any, others: dict[str, Hashable]) -> Any:
    """`others` has the names that were given for the standard error and the interval's ends."""
    estimates = list(study.require(estimate, "estimate").values())
    found = {role: study.require(name, role) for role, name in others.items()}
    by_method = []
    for output in estimates:
        arrays = {"estimate": study.runs(output), "truth": _truth_of(output, truth, study)}
        for role, outputs in found.items():
            if output.method in outputs:
                arrays[role] = _runs_like(output, outputs[output.method], role, study)
        by_method.append(_columns_of(arrays))

    columns = {}
    for name in (*(heading for measure in MEASURES for heading in (measure, f"{measure}_mcse")), "n_failed"):
        if any(name in own for own in by_method):
            lacking = (np.full(own["n_failed"].shape, np.nan) for own in by_method)
            columns[name] = study.by_cell(
                [own.get(name, nan) for own, nan in zip(by_method, lacking, strict=True)]
            )
    return frame_of_cells(study.labels(estimates), study.scenarios.frame(), {}, columns)


def _columns_of(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    measures, n_failed = measures_on_host(arrays)
    columns = {"n_failed": n_failed}
    for name, (value, error) in measures.items():
        columns |= {name: value, f"{name}_mcse": error}
    return columns


def _runs_like(estimate: Output, output: Output, role: str, study: Outputs) -> np.ndarray:
    """One number in a run stands for all of the estimate's entries."""
    if output.shape not in (estimate.shape, ()):
        raise ValueError(f"{role} has shape {output.shape} in a run, but the estimate has {estimate.shape}.")
    runs = study.runs(output)
    return runs if output.shape else runs.reshape(len(runs), *[1] * len(estimate.shape), -1)


def _truth_of(estimate: Output, truth: Any, study: Outputs) -> np.ndarray:
    shape = study.n_scenarios, *estimate.shape
    if not isinstance(truth, str):
        numbers = np.asarray(inputs.as_array(truth, "truth"))
        study.check_lines_up(truth, numbers.shape, estimate, "truth")
        inputs.check_broadcasts_to(numbers, shape, "truth")
    else:
        quantities = study.find(truth)
        if output := quantities.get(estimate.method, quantities.get("")):
            return _runs_like(estimate, output, "truth", study)
        numbers = _axis_as_truth(estimate, truth, study)
    if np.isnan(numbers).any():
        raise ValueError("truth holds NaN.")
    return np.broadcast_to(numbers, shape)[..., None]


def _axis_as_truth(estimate: Output, name: str, study: Outputs) -> np.ndarray:
    axes = grids.axis_names(study.scenarios.grid)
    if name not in axes:
        whose = f" of {estimate.method!r}" if estimate.method != "" else ""
        raise ValueError(
            f"truth must name a quantity{whose} or one of the axes {axes}, or be numbers; got {name!r}."
        )
    column = study.scenarios.points().whole()[name]
    values = column.tolist() if isinstance(column, grids.Static) else column
    numbers = np.asarray(inputs.as_array(values, f"The axis {name!r}"))
    if numbers.shape[1:] not in (estimate.shape, ()):
        raise ValueError(
            f"The axis {name!r} has shape {numbers.shape[1:]}, but the estimate has {estimate.shape}."
        )
    return inputs.with_trailing(numbers, 1 + len(estimate.shape) - numbers.ndim)
