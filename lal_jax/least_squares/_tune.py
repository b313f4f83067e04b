"""Choose a ridge penalty on a pilot, and fit on all rows. The limit then needs no correction.

To the other rows, the pilot's costs and the penalty are one fixed quadratic, of which each takes a share.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics, ranks, results
from lal_jax._core.inputs import ArrayLike, Key
from lal_jax._core.ranks import Curve, Interval
from lal_jax.least_squares import _pilot
from lal_jax.least_squares._interval import Reference, interval_for_user, rounding_in
from lal_jax.least_squares._problem import Problem, as_penalties, as_table_problem, for_each_column, predict
from lal_jax.least_squares._projection import Projection, project
from lal_jax.least_squares._ridge_margins import Points, tight_margins
from lal_jax.least_squares._rounding import penalised_summand
from lal_jax.least_squares._warnings import Call, limit_for_user, warn_unless_trusted


@results.pytree
class TunedFit:
    """A ridge fit to all rows, whose limits and intervals allow for the choice of its penalty.

    With y of `(n, p)`, each array has a row for each column of y.

    Attributes:
        coef: The coefficients. An intercept is the last.
        penalty: The chosen penalty.
        scales: One for each coefficient, and 0 for an intercept. The penalty weighs `scales * coef`.
        tight_costs: Squared residuals with the margins that give the guarantee; `inf` for the pilot and
            for masked rows.
        trusted: As in `Fit`.
        pilot: The rows that chose the scales and the penalty.
        where: The other rows that were used. They give the limits and the intervals.
        n_intercepts: The number of intercepts.
        by_column: Whether y had columns.
    """

    coef: jax.Array
    penalty: jax.Array
    scales: jax.Array
    tight_costs: jax.Array
    trusted: jax.Array
    pilot: jax.Array
    where: jax.Array
    _reference: Reference
    n_intercepts: int = results.static_field()
    by_column: bool = results.static_field(default=False)

    def predict(self, x: ArrayLike) -> jax.Array:
        """Apply the fit, intercept included.

        Args:
            x: New rows, `(..., d)`.

        Returns:
            The fitted values, shaped like y.
        """
        return predict(self, x)

    def limit(self, alpha: ArrayLike) -> jax.Array:
        """A value that one new point's squared error stays under with probability 1 - alpha.

        Args:
            alpha: The chance that the limit fails: 0.05 for 95% confidence.

        Returns:
            The limit, in alpha's shape.
        """
        return limit_for_user(ranks.Sample(self.tight_costs, self.where), alpha, self.trusted)

    def curve(self) -> Curve:
        """Every limit that the rows support."""
        return ranks.curve_of(ranks.Sample(self.tight_costs, self.where))

    def interval(self, x: ArrayLike, alpha: ArrayLike) -> Interval:
        """Intervals that each hold a new y with probability at least 1 - alpha, as in `interval`.

        Args:
            x: New rows, `(..., d)`.
            alpha: The chance that an interval misses: 0.05 for 95% confidence.

        Returns:
            An `Interval`, shaped like the predictions and then like alpha.
        """
        inputs.check_fitted_columns(self, x, "x")
        return interval_for_user(self._reference, x, "x", alpha, self.trusted, by_column=self.by_column)


def tune(
    key: Key,
    x: ArrayLike,
    y: ArrayLike,
    penalties: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    intercept: bool = False,
    scale: bool = True,
) -> TunedFit:
    """Ridge regression that chooses its scales and its penalty, and pays nothing for that in its limit.

    The rows must be iid. A random third of them, the pilot, gives each column's scale s and the penalty
    $lambda$ with the least leave-one-out squared error. Over all the rows, the coefficients $theta$ minimise

        sum_i (y_i - x_i theta)^2 + lambda sum_j (s_j theta_j)^2

    The other two thirds give tight costs, as in `fit`, and intervals, as in `interval`. Their guarantees are
    the same for any number of penalties. The gradient with respect to x needs distinct singular values.

    Args:
        key: Draws the pilot.
        x: `(n, d)`, in any units.
        y: `(n,)`, or `(n, p)` for a fit and a penalty for each column.
        penalties: `(L,)`, which must not depend on the data. By default there are 33, from 1e-5 to 1,000
            times a scaled column's sum of squares, and 0 if that errs 1% less than any. With over 0.3 columns
            to a row, it leaves out those whose mean leverage in the pilot is above 0.3.
        where: `(n,)`; marks the rows to use.
        intercept: Whether to add one, which is not penalised.
        scale: Whether a column's scale is its standard deviation in the pilot, or else 1. It is also 1 for a
            column that is constant there.

    Returns:
        A `TunedFit`.

    Examples:
        >>> x = jnp.linspace(0, 1000, 90)[:, None]
        >>> y = x[:, 0] / 100 + jnp.sin(x[:, 0])
        >>> fit = lal.least_squares.tune(jax.random.key(0), x, y, intercept=True)
        >>> low, high = fit.interval([500.0], 0.1)
        >>> f"{fit.predict([500.0]):.0f} {low:.0f} {high:.0f} {fit.limit(0.1) ** 0.5:.0f}"
        '5 4 6 1'

    References:
        - Carè, Garatti and Campi (2017), A Coverage Theory for Least Squares, whose remark e leaves the
          choice open. doi:10.1111/rssb.12219
        - The proof for the pilot is ours, in docs/methods.md.
    """
    key, problem = inputs.as_key(key), as_table_problem(x, y, where)
    if penalties is not None:
        penalties = as_penalties(penalties, "penalties").astype(problem.x.dtype).ravel()
    fit = _tune(key, problem, penalties, bool(intercept), bool(scale))
    if inputs.is_concrete(fit.penalty, fit.scales):
        weights = np.asarray(fit.penalty)[..., None] * np.asarray(fit.scales, float) ** 2
        least = weights.reshape(-1, weights.shape[-1]).min(axis=0)[: problem.x.shape[2]]
        warn_unless_trusted(fit.trusted, problem, Call(x, bool(intercept), "pass larger penalties"), least)
    return inputs.remember_columns(fit, x)


@jax.jit(static_argnames=("intercept", "scale"))
def _tune(
    key: jax.Array, problem: Problem, penalties: jax.Array | None, intercept: bool, scale: bool
) -> TunedFit:
    pilot = _pilot.draw_pilot(key, problem)
    others = ~pilot if problem.where is None else problem.where & ~pilot

    def one(given: Problem) -> TunedFit:
        masked = given.masked()
        scales, penalty, root = _choose(
            _pilot.rows_in(pilot, masked), penalties, masked.n_used(), intercept, scale
        )
        fitted, compared = (
            project(masked, intercept, root * scales),
            masked._replace(where=others),
        )
        rounding = rounding_in(fitted, masked)
        shrinkage = numerics.euclidean_norm(root * scales * fitted.coef[: len(scales)], 0)
        summand = penalised_summand(fitted.residuals, masked.n_used(), shrinkage)
        room = rounding.in_xla(fitted.residuals, summand)
        costs = room.widen(jnp.square(fitted.residuals[:, 0]), tight_margins(_points(fitted, compared)))

        valid = fitted.sizes.are_finite() & ~jnp.isnan(penalty)
        coef, penalty, costs = (jnp.where(valid, a, jnp.nan) for a in (fitted.coef, penalty, costs))
        return TunedFit(
            coef,
            penalty,
            jnp.pad(scales, (0, int(intercept))),
            compared.finish(costs),
            valid & rounding.trusted,
            pilot,
            others,
            Reference.of(fitted, rounding, compared)._replace(coef=coef),
            int(intercept),
            problem.by_column,
        )

    return for_each_column(one, problem)


def _choose(
    pilot: Problem, penalties: jax.Array | None, n_used: jax.Array, intercept: bool, scale: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The scales, the penalty and its root."""
    scales = _pilot.scales_of(pilot) if scale else jnp.ones(pilot.x.shape[2], pilot.x.dtype)
    scaled = pilot._replace(x=pilot.x / scales[None, None])
    if penalties is None:
        return scales, *_pilot.choose_by_default(scaled, n_used, intercept)
    return scales, *_pilot.choose(scaled, penalties, intercept)


def _points(fitted: Projection, compared: Problem) -> Points:
    """The compared rows, in the eigenvectors of the fixed quadratic."""
    vectors, n, count = fitted.basis.vectors, len(compared.x), jnp.maximum(compared.n_used(), 1)
    is_compared = jnp.pad(compared.finish(jnp.ones(n, bool), False), (0, len(vectors) - n))[:, None]
    fixed = jnp.where(is_compared, 0, vectors)
    fixed_leverages, directions = numerics.eigh(numerics.matmul(fixed.T, fixed))
    rotated = numerics.matmul(jnp.where(is_compared, vectors, 0)[:n], directions)
    shares = jnp.clip(fixed_leverages, 0, 1) / count
    floor = jnp.where(fitted.basis.rank < len(fitted.coef), 1 / count, shares.max())
    # At the fit, the quadratic's slope balances that of the compared rows.
    pull = numerics.matmul(fitted.residuals[:, 0], rotated) / count
    whole = jnp.ones_like(shares)
    return Points(rotated[:, None], fitted.residuals, whole, shares, floor, pull, fitted.leverage_error())
