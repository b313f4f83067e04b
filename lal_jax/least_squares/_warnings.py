"""Say why a fit is not trusted, or why its limits are infinite."""

from __future__ import annotations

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
    if columns := _nearly_dependent(problem, call.intercept, np.asarray(penalty)):
        names = inputs.columns_of(call.x)
        shown = [repr(column if names is None else names.tolist()[column]) for column in columns]
        more = f" and {len(shown) - _MOST_NAMED} more" if len(shown) > _MOST_NAMED else ""
        cause = f"the columns {', '.join(shown[:_MOST_NAMED])}{more} of x are nearly dependent"
        cures = ["drop one of them", call.penalty_advice]
    else:
        cause = "the residuals are close to rounding error, or a result is out of range"
        cures = ["subtract a fixed offset from x and y", "rescale them"]
    if not call.intercept:
        cures.append("pass intercept=True for data far from 0")
    if problem.x.dtype == np.float32:
        cures.append("pass float64 data" if inputs.default_float() == np.float64 else "set JAX_ENABLE_X64=1")
    inputs.warn(
        f"The least-squares limits are widened or infinite, and not `trusted`: {cause}. "
        f"You could {', '.join(cures[:-1])}, or {cures[-1]}."
    )


def _nearly_dependent(problem: Problem, intercept: bool, penalty: np.ndarray) -> list[int]:
    """The columns of the combinations that are short enough to spoil the fit, and yet not 0."""
    x = np.asarray(problem.x, float)
    x = x if problem.where is None else x[np.asarray(problem.where)]
    if not len(x):
        return []
    rows = (x - x.mean(axis=0) * intercept).reshape(-1, x.shape[2])
    (n, d), eps = rows.shape, float(np.finfo(problem.x.dtype).eps)
    rows = np.concatenate([rows, np.sqrt(penalty) * np.eye(d)])
    rows /= np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    rows /= np.maximum(np.linalg.norm(rows, axis=0), 1)
    _, singular, combinations = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    is_exact = singular <= last_digit(d, problem.x.dtype)
    spoils_costs = 4 * eps * np.sqrt(min(d / n, 1)) / TOLERANCE
    spoils_rank = (
        GAP * noise_level(problem.x) if (singular < noise_level(problem.x) * singular[0]).any() else 0
    )
    if np.sum(singular[~is_exact] ** -2.0) * max(spoils_costs, spoils_rank) ** 2 < 1:
        return []
    is_short = ~is_exact & (singular < 4 * max(singular[~is_exact].min(), spoils_costs))
    shares = np.linalg.norm(combinations[is_short], axis=0)
    return np.flatnonzero(shares > shares.max() / 10).tolist()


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
