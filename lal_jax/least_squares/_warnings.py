"""Say why a fit is not trusted, or why its limits are infinite."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax.least_squares._basis import GAP, last_digit, noise_level
from lal_jax.least_squares._problem import Problem
from lal_jax.least_squares._rounding import TOLERANCE

_MOST_NAMED = 10


class Call(NamedTuple):
    """What the user passed, so that advice can fit it."""

    x: object
    intercept: bool
    penalty_advice: str


def warn_unless_trusted(
    trusted: jax.Array, problem: Problem, call: Call, penalty: AnyArray | float = 0.0
) -> None:
    """`penalty` is the weight of each squared coefficient."""
    if not inputs.is_concrete(trusted, problem, penalty) or np.all(trusted):
        return
    x = np.asarray(problem.x, float)
    x = x if problem.where is None else x[np.asarray(problem.where)]
    n_rows, n_coefficients = math.prod(x.shape[:2]), x.shape[2] + call.intercept
    start = "The least-squares limits are widened or infinite, and not `trusted`"
    if n_rows <= n_coefficients:
        inputs.warn(
            f"{start}: {n_rows:,} rows are too few for {n_coefficients:,} coefficients. You could use more "
            f"rows or fewer columns, or {call.penalty_advice}."
        )
        return
    near, exact = _dependent_columns(x, problem.x.dtype, call.intercept, np.asarray(penalty))
    if near:
        cause = f"the columns {_named(near, call.x)} of x are nearly dependent"
        cures = ["drop one of them", call.penalty_advice]
    else:
        cause = "the residuals are close to rounding error, or a result is out of range"
        cures = [f"drop one of the dependent columns {_named(exact, call.x)}"] if exact else []
        cures += ["subtract a fixed offset from x and y", "rescale them"]
    if not call.intercept:
        cures.append("pass intercept=True for data far from 0")
    if problem.x.dtype == np.float32:
        cures.append("pass float64 data" if inputs.default_float() == np.float64 else "set JAX_ENABLE_X64=1")
    inputs.warn(f"{start}: {cause}. You could {', '.join(cures[:-1])}, or {cures[-1]}.")


def _named(columns: list[int], x: object) -> str:
    names = inputs.columns_of(x)
    shown = [repr(column if names is None else names.tolist()[column]) for column in columns]
    more = f" and {len(shown) - _MOST_NAMED} more" if len(shown) > _MOST_NAMED else ""
    return ", ".join(shown[:_MOST_NAMED]) + more


def _dependent_columns(
    x: np.ndarray, dtype: np.dtype, intercept: bool, penalty: np.ndarray
) -> tuple[list[int], list[int]]:
    """Those in combinations that spoil the fit by being nearly 0, and those in ones that are 0."""
    rows = (x - x.mean(axis=0) * intercept).reshape(-1, x.shape[2])
    (n, d), eps = rows.shape, float(np.finfo(dtype).eps)
    rows = np.concatenate([rows, np.sqrt(penalty) * np.eye(d)])
    lengths = np.hypot.reduce(rows)
    lengths = np.where(lengths > 0, lengths, 1)
    _, singular, combinations = np.linalg.svd(np.linalg.qr(rows / lengths, mode="r"))
    uncentred = np.maximum(np.hypot.reduce(x.reshape(n, d)) / lengths, 1)
    noise = noise_level(np.empty((n, 0), dtype))
    is_dropped = singular <= noise * singular[0]
    is_exact = is_dropped & (
        singular <= last_digit(d, dtype) * np.linalg.norm(combinations * uncentred, axis=1)
    )

    def columns_in(chosen: np.ndarray, least_share: float) -> list[int]:
        shares = np.linalg.norm(combinations[chosen], axis=0)
        return np.flatnonzero(shares > least_share * shares.max()).tolist()

    spoils_costs = 4 * eps * np.sqrt(d / n) / TOLERANCE
    spoils_rank = GAP * noise if is_dropped.any() else 0
    if np.sum(singular[~is_exact] ** -2.0) * max(spoils_costs, spoils_rank) ** 2 < 1:
        return [], columns_in(is_exact, noise)
    is_short = ~is_exact & (singular < 4 * max(singular[~is_exact].min(), spoils_costs))
    return columns_in(is_short, 0.1), []


def limit_for_user(sample: ranks.Sample, alpha: ArrayLike, trusted: jax.Array) -> jax.Array:
    levels = ranks.as_levels(alpha)
    limits = ranks.limit_of(sample, levels)
    if inputs.all_infinite(limits) and np.all(trusted):
        counts = sample.counts(len(levels.shape))
        if not ranks.warn_if_all_infinite(limits, ranks.limit_ranks(counts, levels), counts, levels):
            inputs.warn(
                "Every limit is infinite, because too many rows have a high leverage. That needs more rows, "
                "fewer columns or more of a ridge penalty. Tight costs need over 2.4 rows for each column, "
                "the others over 7."
            )
    return limits
