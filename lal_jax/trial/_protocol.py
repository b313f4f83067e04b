"""A plan and a result, which print as lines for a protocol."""

from __future__ import annotations

import jax
import numpy as np

from lal_jax._core import inputs, results


@results.pytree
class Plan:
    """What to fix before the new data are collected.

    Attributes:
        estimate: The metric on the test set.
        standard_error: Its standard error.
        k: How many of those lie between it and the bound.
        bound: The bound to claim.
        n1: The size of the test set.
        n2: The number of new points to collect.
        alpha: The chance of confirming a false claim.
        power: The chance, with `n2` points, of confirming a true one.
        critical_value: What the statistic must fall below. In an exact design for a rate the statistic is the
            number of errors, and this lies halfway between two counts.
        fixed_bound: Whether the bound was given, or set by k. None in a plan that version 0.1 pickled.
    """

    estimate: jax.Array
    standard_error: jax.Array
    k: jax.Array
    bound: jax.Array
    n1: jax.Array
    n2: jax.Array
    alpha: jax.Array
    power: jax.Array
    critical_value: jax.Array
    higher_is_better: bool = results.static_field()
    n_resamples: int = results.static_field()
    n_inner: int = results.static_field()
    fixed_bound: bool | None = results.static_field(default=None)

    def __str__(self) -> str:
        if not _is_printable(self.bound):
            return repr(self)
        return (
            f"Test set: {_measured(self, self.n1)}.\n"
            f"Claim to confirm: {_claim(self)} (k = {self.k:.3g}).\n"
            f"Collect {self.n2} new points, for {self.power:.1%} power at alpha = {self.alpha:.3g}.\n"
            f"Confirm the claim if {_rule(self)}."
        )


@results.pytree
class Result:
    """Whether the new data confirm the plan's claim.

    Attributes:
        plan: The plan.
        estimate: The metric on the new data.
        standard_error: Its standard error.
        n2: The number of new points.
        statistic: The estimate's distance from the bound, in standard errors. Below 0 favours the claim.
            In an exact design for a rate, the number of errors.
        critical_value: What the statistic had to fall below.
        p_value: For the null hypothesis that the claim is false.
        reject: Whether that is rejected, so that the claim is confirmed.
    """

    plan: Plan
    estimate: jax.Array
    standard_error: jax.Array
    n2: jax.Array
    statistic: jax.Array
    critical_value: jax.Array
    p_value: jax.Array
    reject: jax.Array

    def __str__(self) -> str:
        if not _is_printable(self.p_value):
            return repr(self)
        compared = f"Statistic {self.statistic:.4f}, critical value {self.critical_value:.4f}"
        if counts_errors(self.plan):
            compared = f"Errors: {self.statistic:.0f}, with at most {self.critical_value - 0.5:.0f} allowed"
        changed = f"The plan asked for {self.plan.n2} points; the critical value holds for {self.n2}.\n"
        return (
            f"New data: {_measured(self, self.n2)}.\n"
            f"{changed if self.n2 != self.plan.n2 else ''}"
            f"{compared}, p = {self.p_value:.3g}.\n"
            f"{'Confirmed' if self.reject else 'Not confirmed'}: {_claim(self.plan)}."
        )


def counts_errors(plan: Plan) -> jax.typing.ArrayLike:
    """Whether the design is the exact one for a rate. Checkpoints leave no other field for that."""
    return bool(plan.fixed_bound) and inputs.fetched(plan.critical_value) % 1 == 0.5


def _rule(plan: Plan) -> str:
    if counts_errors(plan):
        return f"at most {plan.critical_value - 0.5:.0f} of them are {0 if plan.higher_is_better else 1}"
    return f"the statistic is below {plan.critical_value:.4f}"


def _measured(stage: Plan | Result, n: jax.Array) -> str:
    estimate = _figure(stage.estimate, stage)
    return f"the metric is {estimate} on {n} points, standard error {stage.standard_error:.3g}"


def _figure(value: jax.Array, stage: Plan | Result) -> str:
    """With enough digits to show a hundredth of the standard error."""
    relative = abs(float(value) / float(stage.standard_error)) if stage.standard_error > 0 else 0
    return f"{value:.{int(np.clip(np.log10(max(relative, 1)) + 4, 4, 12))}g}"


def _claim(plan: Plan) -> str:
    return f"the true metric is {'above' if plan.higher_is_better else 'below'} {_figure(plan.bound, plan)}"


def _is_printable(value: jax.Array) -> bool:
    return results.is_readable(value) and np.ndim(value) == 0
