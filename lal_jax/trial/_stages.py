"""Plan a trial on the test set, and evaluate it on the prospective data."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from lal_jax._core import inputs
from lal_jax._core.inputs import ArrayLike, Key
from lal_jax.trial import _design, _fixed
from lal_jax.trial._distribution import cdf
from lal_jax.trial._error import FEWEST_POINTS, measure
from lal_jax.trial._numbers import as_number
from lal_jax.trial._protocol import Plan, Result


def plan(
    key: Key,
    metric: Callable[..., ArrayLike],
    *data: ArrayLike,
    k: ArrayLike | None = None,
    bound: ArrayLike | None = None,
    alpha: ArrayLike = 0.05,
    power: ArrayLike = 0.8,
    higher_is_better: bool = False,
    n_resamples: int = 1000,
    n_inner: int = 250,
) -> Plan:
    """From iid test data: the bound to claim for `metric(*data)`, and how many new points will confirm it.

    The guarantee is approximate: it rests on the metric being nearly normal. Give either `k` or `bound`.

    Args:
        key: Draws the resamples.
        metric: A JAX function that returns one number. For a mean of losses pass `jnp.mean` and the losses,
            which needs no inner resamples.
        *data: The test set: arrays with one example in each row, and at least 10 rows.
        k: How many standard errors the claimed bound lies beyond the test set's estimate.
        bound: A bound that was fixed without these data. `power` then holds if the true metric equals the
            estimate.
        alpha: The chance of confirming the claim, given that it is false.
        power: The chance of confirming it, given that it is true.
        higher_is_better: Whether the claim is that the metric is above the bound.
        n_resamples: The resamples for the standard error.
        n_inner: The resamples of each of those.

    Returns:
        A `Plan`.

    Examples:
        >>> lal.trial.plan(jax.random.key(0), jnp.mean, jnp.linspace(0, 1, 150), k=1.5).n2.item()
        399
    """
    if (k is None) == (bound is None):
        raise TypeError("Pass either k, in standard errors, or bound, in the metric's units, but not both.")
    alpha, power = (
        inputs.as_scalar(as_number(x, name), name) for x, name in ((alpha, "alpha"), (power, "power"))
    )
    n_resamples = inputs.as_size(n_resamples, "n_resamples", 100)
    n_inner = inputs.as_size(n_inner, "n_inner", 2)
    sign = -1 if higher_is_better else 1
    measured, n1 = measure(key, metric, data, sign, n_resamples, n_inner)
    dtype = measured.estimate.dtype
    if fixed := bound is not None:
        bound = _as_bound(bound, measured.estimate, sign)
        margin = sign * (bound - measured.estimate)
        steps = measured.k_for(margin)
    else:
        steps = jnp.asarray(inputs.as_scalar(as_number(k, "k"), "k"), dtype)
        bound = measured.estimate + sign * steps * measured.standard_error(steps)
    error = measured.standard_error(steps)
    k = jnp.where(jnp.isnan(error), jnp.nan, steps)
    if fixed:
        effect = margin / (measured.exact_error * n1**0.5)
        n2, reached, critical = _fixed.design(jnp.where(jnp.isnan(k), jnp.nan, effect), alpha, power)
    else:
        n2 = jnp.asarray(_design.sample_size(n1, k, alpha, power))
        n2 = jnp.where(n2 > 0, jnp.maximum(n2, FEWEST_POINTS), 0)
        reached, critical = (f(n1, n2, k, alpha) for f in (_design.power, _design.critical_value))
    numbers = (measured.estimate, error, k, bound, n1, n2, alpha, reached, critical)
    made = Plan(*map(jnp.asarray, numbers), bool(higher_is_better), n_resamples, n_inner, fixed)  # type: ignore[call-arg, arg-type]
    return inputs.remember_columns(made, data[0])


def _as_bound(value: ArrayLike, estimate: jax.Array, sign: int) -> jax.Array:
    bound = jnp.asarray(inputs.as_scalar(inputs.as_floats(value, "bound"), "bound"), estimate.dtype)
    inputs.require_finite(bound, "bound")
    if inputs.is_concrete(bound, estimate) and sign * (bound - estimate) < 0:
        raise ValueError(
            f"bound is {bound:.5g}, which is already {'below' if sign > 0 else 'above'} the estimate, "
            f"{estimate:.5g}. A trial can only confirm a weaker claim; check higher_is_better too."
        )
    return bound


def evaluate(key: Key, plan: Plan, metric: Callable[..., ArrayLike], *data: ArrayLike) -> Result:
    """Test the plan's claim on the new data.

    Args:
        key: Draws the resamples.
        plan: From `plan`.
        metric: The plan's metric.
        *data: The new data. If their number differs from the plan's, the critical value is that for the real
            number. It must not depend on the results so far.

    Returns:
        A `Result`.
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from lal.trial.plan, got a {type(plan).__name__}.")
    sign = -1 if plan.higher_is_better else 1
    measured, n2 = measure(key, metric, data, sign, plan.n_resamples, plan.n_inner)
    k, bound = (inputs.as_scalar(x, "plan").astype(measured.estimate.dtype) for x in (plan.k, plan.bound))
    inputs.check_fitted_columns(plan, data[0], "data")
    if plan.fixed_bound is None:
        inputs.warn(
            "This plan does not say how its bound was set, and is evaluated as if by k. "
            "If it was made with bound=, "
            "that confirms too often. Settle it with dataclasses.replace(plan, fixed_bound=True), or False."
        )
    if plan.fixed_bound:
        critical = ndtri(plan.alpha).astype(k.dtype)
        error = measured.standard_error(-critical)
        statistic = sign * (measured.estimate - bound) / error
        p_value = jnp.maximum(ndtr(statistic), 1e-12)
    else:
        critical = _design.critical_value(plan.n1, n2, k, plan.alpha).astype(k.dtype)
        error = measured.standard_error(k)
        statistic = sign * (measured.estimate - bound) / error
        p_value = jnp.maximum(
            cdf(statistic, plan.n1, n2, k, null=True), 1e-12
        )  # the quadrature ends near there
    return Result(
        plan, measured.estimate, error, jnp.asarray(n2), statistic, critical, p_value, statistic < critical
    )
