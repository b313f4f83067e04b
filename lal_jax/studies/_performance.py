"""How well an estimator did over the runs of a study."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, numerics, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax.parallel import Estimate


def performance(
    estimate: ArrayLike,
    truth: ArrayLike,
    *,
    standard_error: ArrayLike | None = None,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    axis: int = -1,
) -> dict[str, Estimate]:
    """An estimator's bias, spread, error, coverage and width over runs, with Monte Carlo errors.

    For n estimates $t_i$ of $theta$,

        bias = sum_i (t_i - theta) / n,   mse = sum_i (t_i - theta)^2 / n

    The errors of `empirical_se` and `model_se_error` come from the delta method, since the paper's assume
    normal estimates. A run with NaN in any argument is left out, and counted.

    Args:
        estimate: One for each run, along `axis`. It gives `bias`, `empirical_se` and `mse`.
        truth: One number, one for each estimator, or one for each run. With fewer axes than the estimate,
            it lacks that of the runs.
        standard_error: Each run's own. It gives `model_se`, their root mean square, and `model_se_error`, by
            which share that exceeds `empirical_se`.
        low: The lower end of each run's interval. Either end gives `coverage`, and `bias_free_coverage`,
            which is that of the mean estimate. For very skewed estimates its error is a tenth too high.
        high: The upper end. Both ends give `width`.
        axis: The axis of the runs. For a frame with a row for each run, pass 0.

    Returns:
        A dict from each measure to an `Estimate`.

    Examples:
        >>> found = lal.performance([1.0, 2.0, 6.0], 2.0, low=[0.0, 1.0, 5.0], high=[2.0, 3.0, 7.0])
        >>> {name: round(float(found[name].mean), 2) for name in ("bias", "coverage", "width")}
        {'bias': 1.0, 'coverage': 0.67, 'width': 2.0}

    References:
        Morris, White and Crowther (2019), Using Simulation Studies to Evaluate Statistical Methods.
        arXiv:1712.03198
    """
    given = {"estimate": estimate, "truth": truth, "standard_error": standard_error, "low": low, "high": high}
    inputs.check_aligned(given)
    arrays = {name: inputs.as_array(x, name) for name, x in given.items() if x is not None}
    arrays = _with_runs_last(arrays, axis)
    ranks.warn_if_transposed(estimate, arrays["estimate"].shape, axis, "estimate")
    _check_ranges(arrays)

    if programs.array_module(arrays) is np:  # a small bias beside a large truth needs all of float64
        with np.errstate(all="ignore"):
            wide = _measures(arrays, np.float64)
            measures, n_nan = jax.device_put(wide)
        _warn_if_out_of_range(wide[0])
    else:
        floats = {name: inputs.replicated(inputs.as_floats(x, name)) for name, x in arrays.items()}
        measures, n_nan = _jitted_measures(floats, inputs.default_float())
    inputs.warn_if(np.any, "Some runs hold NaN. The measures leave them out, and n_nan counts them.", n_nan)
    return {
        name: Estimate(measures[name][0], measures[name][1], n_nan, None)
        for name in MEASURES
        if name in measures
    }


def measures_on_host(arrays: dict[str, Any]) -> tuple[dict[str, tuple[Any, Any]], Any]:
    """Each measure with its error, in float64, and the number of runs left out. The runs come last."""
    _check_ranges(arrays)
    with np.errstate(all="ignore"):
        return _measures(arrays, np.float64)


def _with_runs_last(arrays: dict[str, AnyArray], axis: int) -> dict[str, AnyArray]:
    shape = arrays["estimate"].shape
    if axis is None or isinstance(axis, tuple | list):
        raise TypeError(f"axis must be the one axis of the runs, got {axis}.")
    runs = inputs.as_axes(axis, shape, "estimate") if shape else ()
    if not shape or not shape[runs[0]]:
        raise ValueError(f"estimate must have one value for each run along axis {axis}, got shape {shape}.")
    if 0 < arrays["truth"].ndim < len(shape):
        inputs.check_broadcasts_to(arrays["truth"], shape[: runs[0]] + shape[runs[0] + 1 :], "truth")
        of_estimators = inputs.with_ndim(arrays["truth"], len(shape) - 1)
        arrays = arrays | {"truth": programs.array_module(of_estimators).expand_dims(of_estimators, runs)}
    for name, array in arrays.items():
        inputs.check_broadcasts_to(array, shape, name)
    return {
        name: inputs.examples_last(inputs.with_ndim(x, len(shape)), runs, shape) for name, x in arrays.items()
    }


def _check_ranges(arrays: dict[str, AnyArray]) -> None:
    if "standard_error" in arrays:
        inputs.require(lambda s: ~(s < 0), "standard_error must not be negative.", arrays["standard_error"])
    if "low" in arrays and "high" in arrays:
        inputs.require(lambda a, b: ~(a > b), "low must not exceed high.", arrays["low"], arrays["high"])


def _warn_if_out_of_range(measures: dict[str, tuple[AnyArray, AnyArray]]) -> None:
    info = np.finfo(inputs.default_float())
    for name, (value, _) in measures.items():
        size = np.abs(value)
        if np.any(((size > 0) & (size < info.tiny)) | ((size > info.max) & (size < np.inf))):
            inputs.warn(
                f"The {name} is out of the range of {info.dtype}. Rescale the estimates and the truth."
            )
            return


MEASURES = (
    "bias",
    "empirical_se",
    "mse",
    "model_se",
    "model_se_error",
    "coverage",
    "bias_free_coverage",
    "width",
)


def _measures(
    arrays: dict[str, AnyArray], dtype: Any
) -> tuple[dict[str, tuple[AnyArray, AnyArray]], AnyArray]:
    """Each error is the standard error of the mean of one term for each run, by the delta method."""
    xp, shape = programs.array_module(arrays), arrays["estimate"].shape
    runs = {name: xp.broadcast_to(x.astype(dtype), shape) for name, x in arrays.items()}
    used = ~xp.isnan(xp.stack(list(runs.values()))).any(axis=0)
    n = used.sum(axis=-1, keepdims=True).astype(dtype)

    def mean(x: AnyArray) -> AnyArray:
        return xp.where(used, x, 0).sum(axis=-1, keepdims=True) / n

    def squared(x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The squares in a unit that keeps them in range, and that unit."""
        unit = numerics.largest_magnitude(xp.where(used, x, 0), -1)
        return xp.square(x / unit), unit

    def error(x: AnyArray) -> AnyArray:
        squares, unit = squared(x - mean(x))
        return xp.where((n == 1) | xp.isinf(mean(x)), np.inf, unit * xp.sqrt(mean(squares) / (n - 1)))

    def over(x: AnyArray, divisor: AnyArray) -> AnyArray:
        return xp.where(x == 0, 0, x / xp.where(x == 0, 1, divisor))

    def covering(value: AnyArray) -> tuple[AnyArray, AnyArray]:
        share = mean(
            ((runs.get("low", -np.inf) <= value) & (value <= runs.get("high", np.inf))).astype(dtype)
        )
        return share, xp.sqrt(share * (1 - share) / n)

    miss = runs["estimate"] - runs["truth"]
    squares, unit = squared(miss - mean(miss))
    spread = xp.sqrt(mean(squares) * n / (n - 1))
    found = {
        "bias": (mean(miss), error(miss)),
        "empirical_se": (unit * spread, unit * over(error(squares), 2 * spread)),
        "mse": (mean(xp.square(miss)), error(xp.square(miss))),
    }
    if "standard_error" in runs:
        variances, model_unit = squared(runs["standard_error"])
        model = xp.sqrt(mean(variances))
        ratio = (model_unit * model) / (unit * spread)
        found["model_se"] = model_unit * model, model_unit * over(error(variances), 2 * model)
        found["model_se_error"] = ratio - 1, ratio * error(variances / model**2 - squares / spread**2) / 2
    if "low" in runs or "high" in runs:
        found |= {
            "coverage": covering(runs["truth"]),
            "bias_free_coverage": covering(runs["truth"] + mean(miss)),
        }
    if "low" in runs and "high" in runs:
        found["width"] = mean(runs["high"] - runs["low"]), error(runs["high"] - runs["low"])
    return jax.tree.map(lambda x: x[..., 0], found), (~used).sum(axis=-1)


_jitted_measures = jax.jit(_measures, static_argnums=1)
