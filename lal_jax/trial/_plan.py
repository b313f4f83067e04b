"""Plan a trial on the test set."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lal_jax._core import inputs
from lal_jax._core.inputs import AnyArray, ArrayLike, Key
from lal_jax.trial import _design, _exact, _fixed
from lal_jax.trial._design import LARGEST_N2
from lal_jax.trial._error import FEWEST_POINTS, Measurement, as_points, measure, warn_if_skewed
from lal_jax.trial._exact import Numbers, counted, either, is_a_rate
from lal_jax.trial._numbers import as_number
from lal_jax.trial._protocol import Plan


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

    Give either `k` or `bound`. With `bound`, `jnp.mean` and losses of 0 and 1, the design is an exact
    binomial one. Otherwise the guarantee is approximate: it rests on the metric being nearly normal, and a
    warning says if the losses are too skewed for that.

    With the test set's estimate $t_1$ and its standard error $s_1$, k claims $bound = t_1 + k s_1$.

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

    References:
        Drysdale (2020), Running a statistical trial for a machine learning regression model.
    """
    if (k is None) == (bound is None):
        only_one = "" if k is None else ", but not both"
        raise TypeError(f"Pass either k, in standard errors, or bound, in the metric's units{only_one}.")
    alpha, power = (
        inputs.as_scalar(as_number(x, name), name) for x, name in ((alpha, "alpha"), (power, "power"))
    )
    n_resamples = inputs.as_size(n_resamples, "n_resamples", 100)
    n_inner = inputs.as_size(n_inner, "n_inner", 2)
    sign, arrays = -1 if higher_is_better else 1, as_points(metric, data)
    _design.check_order(alpha, power)

    def measured() -> Measurement:
        return measure(key, metric, arrays, sign, n_resamples, n_inner)

    if bound is None:
        numbers = _plan_by_k(measured(), len(arrays[0]), sign, k, alpha, power)
    else:
        numbers = either(
            is_a_rate(metric, arrays),
            lambda: _plan_for_a_rate(arrays[0], sign, bound, alpha, power),
            lambda: _plan_by_bound(measured(), len(arrays[0]), sign, bound, alpha, power),
        )
        _fixed.check_reachable(numbers["n2"])
    fields = jax.tree.map(jnp.asarray, {**numbers, "n1": len(arrays[0]), "alpha": alpha})
    made = Plan(
        **fields,
        higher_is_better=bool(higher_is_better),
        n_resamples=n_resamples,
        n_inner=n_inner,
        fixed_bound=bound is not None,
    )
    return inputs.remember_columns(made, data[0])


def _plan_by_k(
    measured: Measurement, n1: int, sign: int, k: ArrayLike | None, alpha: AnyArray, power: AnyArray
) -> Numbers:
    steps = jnp.asarray(inputs.as_scalar(as_number(k, "k"), "k"), measured.estimate.dtype)
    error = measured.standard_error(steps)
    steps = jnp.where(jnp.isnan(error), jnp.nan, steps)
    n2 = jnp.asarray(_design.sample_size(n1, steps, alpha, power))
    n2 = jnp.where(n2 > 0, jnp.maximum(n2, FEWEST_POINTS), 0)
    warn_if_skewed(measured.skewness, jnp.minimum(n1, n2))
    reached, critical = (f(n1, n2, steps, alpha) for f in (_design.power, _design.critical_value))
    return _numbers(
        measured.estimate, error, steps, measured.estimate + sign * steps * error, n2, reached, critical
    )


def _plan_by_bound(
    measured: Measurement, n1: int, sign: int, given: ArrayLike, alpha: AnyArray, power: AnyArray
) -> Numbers:
    bound = _as_bound(given, measured.estimate, sign)
    margin = sign * (bound - measured.estimate)
    k = measured.k_for(margin)
    error = measured.standard_error(k)
    effect = jnp.where(jnp.isnan(error), jnp.nan, margin / (measured.exact_error * n1**0.5))
    n2, reached, critical = _fixed.design(
        effect, measured.skewness, alpha.astype(k.dtype), power.astype(k.dtype)
    )
    warn_if_skewed(measured.skewness, jnp.where(n2 > 0, n2, LARGEST_N2))
    return _numbers(
        measured.estimate, error, jnp.where(jnp.isnan(error), jnp.nan, k), bound, n2, reached, critical
    )


def _plan_for_a_rate(
    outcomes: AnyArray, sign: int, given: ArrayLike, alpha: AnyArray, power: AnyArray
) -> Numbers:
    errors, estimate, error = counted(outcomes, sign)
    bound = _as_bound(given, estimate, sign)
    most = bound if sign > 0 else 1 - bound
    inputs.require(lambda x: x < 1, "bound must lie strictly between 0 and 1 for losses of 0 and 1.", most)
    rate = jnp.where(most < 1, errors / len(outcomes), jnp.nan)
    n2, reached, allowed = _exact.design(rate, most, alpha.astype(most.dtype), power.astype(most.dtype))
    return _numbers(estimate, error, (most - rate) / error, bound, n2, reached, allowed + 0.5)


def _numbers(*values: jax.Array) -> Numbers:
    names = "estimate", "standard_error", "k", "bound", "n2", "power", "critical_value"
    return dict(zip(names, values, strict=True))


def _as_bound(value: ArrayLike, estimate: jax.Array, sign: int) -> jax.Array:
    bound = jnp.asarray(inputs.as_scalar(inputs.as_floats(value, "bound"), "bound"), estimate.dtype)
    inputs.require_finite(bound, "bound")
    if inputs.is_concrete(bound, estimate) and sign * (bound - estimate) < 0:
        raise ValueError(
            f"bound is {bound:.5g}, which is already {'below' if sign > 0 else 'above'} the estimate, "
            f"{estimate:.5g}. A trial can only confirm a weaker claim; check higher_is_better too."
        )
    return bound
