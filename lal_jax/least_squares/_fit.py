"""The modified costs of eqs. (3) and (15) in Carè, Garatti and Campi.

Let H be a point's block of the hat matrix and r its residual. Both costs are |r|^2 + r' f(H) H r, with

    eq. (3):   f(h) = 6 / (1 - h)                              if H's largest eigenvalue is below 1/7,
    eq. (15):  f(h) = (2c + 3 + c h) / (2 - 3h - c h^2)        if it is below sqrt(2) - 1,

where c = 3 + 2 gamma, and gamma is h / (1 - h) at that eigenvalue.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, ranks, results
from lal_jax._core.inputs import ArrayLike
from lal_jax._core.ranks import Curve
from lal_jax.least_squares import _small_matrices as blocks
from lal_jax.least_squares._problem import Problem, as_problem, predict
from lal_jax.least_squares._rounding import Rounding, limit_for_user, rounding_of, warn_unless_trusted
from lal_jax.least_squares._solution import Solution, solve


@results.pytree
class Fit:
    """A least-squares fit, with costs that bound the next one.

    Attributes:
        coef: The coefficients. The last `n_intercepts` are intercepts.
        costs: The n squared residuals, which understate the next cost. Masked rows have 0.
        modified_costs: The same with the margins that restore the guarantee. Masked rows have `inf`.
        tight_costs: The same with smaller margins, which restore it too.
        rank: The rank of x.
        trusted: False if the rank is deficient, which makes the margins infinite, or if rounding may move a
            limit by more than 0.1%, which widens them.
        where: The rows that were used, or None for all.
        n_intercepts: The number of intercepts.
    """

    coef: jax.Array
    costs: jax.Array
    modified_costs: jax.Array
    tight_costs: jax.Array
    rank: jax.Array
    trusted: jax.Array
    where: jax.Array | None
    n_intercepts: int = results.static_field(default=0)

    def predict(self, x: ArrayLike) -> jax.Array:
        """Apply the fit, intercept included.

        Args:
            x: New rows, shaped like the fitted ones.

        Returns:
            The fitted values.
        """
        return predict(self, x)

    def limit(self, alpha: ArrayLike, *, tight: bool = True) -> jax.Array:
        """A value that one new point's cost stays under with probability 1 - alpha.

        Args:
            alpha: The chance that the limit fails: 0.05 for 95% confidence.
            tight: Whether to use the tight costs, or else the modified ones. Both have the guarantee.

        Returns:
            The limit on the squared error, in alpha's shape.
        """
        return limit_for_user(self._sample(tight), alpha, self.trusted)

    def curve(self, *, tight: bool = True) -> Curve:
        """All n + 1 limits.

        Args:
            tight: Whether to use the tight costs, or else the modified ones. Both have the guarantee.

        Returns:
            A `Curve`, as from `lal.curve`.
        """
        return ranks.curve_of(self._sample(tight))

    def _sample(self, tight: bool) -> ranks.Sample:
        return ranks.Sample(self.tight_costs if tight else self.modified_costs, self.where)


@inputs.reads_in_place
def fit(x: ArrayLike, y: ArrayLike, *, where: ArrayLike | None = None, intercept: bool = False) -> Fit:
    """Least squares, with a bound on the next point's squared error that needs no held-out data.

    The n rows of x and y must be iid. The guarantee is for one new point, on average over data sets.

    Each squared residual $r_i^2$ gets a margin that grows with its leverage $h_i$. For scalar y, the modified
    cost is

        q_i = r_i^2 (1 + 6 h_i / (1 - h_i)) if h_i < 1/7, else inf

    The k-th smallest of these bounds the next squared error with probability at least $k / (n + 1)$. So does
    that of the tight costs, which are never larger, and are finite for $h_i < sqrt(2) - 1$.

    Args:
        x: `(n, d)`, or `(n, p, d)` for p outputs.
        y: `(n,)`, or `(n, p)`.
        where: `(n,)`; marks the rows to use.
        intercept: Whether to add one for each output, at the end of `coef`.

    Returns:
        A `Fit`.

    Examples:
        >>> fit = lal.least_squares.fit(jnp.ones((19, 1)), jnp.arange(19))
        >>> f"{fit.costs.max():.0f} {fit.limit(0.05):.1f} {fit.limit(0.05, tight=False):.1f}"
        '81 102.8 108.0'

    References:
        Carè, Garatti and Campi (2017), A Coverage Theory for Least Squares, eqs. (3) and (15), Theorems 1 and
        4. doi:10.1111/rssb.12219
    """
    problem = as_problem(x, y, where)
    result = _with_margins(solve(problem, bool(intercept)), problem, bool(intercept))
    warn_unless_trusted(result.trusted, problem.x.dtype, intercept, "add a penalty with ridge_path")
    return inputs.remember_columns(result, x)


@jax.jit(static_argnames="intercept")
def _with_margins(solved: Solution, problem: Problem, intercept: bool) -> Fit:
    (n, outputs), (d,), dtype = problem.y.shape, solved.coef.shape, solved.costs.dtype
    count = problem.n_used()
    is_usable = (solved.rank == d) & jnp.isfinite(solved.coef).all()
    leverage_error = jnp.finfo(dtype).eps * solved.condition
    rounding = rounding_of(solved.costs, solved.terms, leverage_error, d / (count * outputs), count)
    modified, tight = (
        jnp.where(is_usable, rounding.widen(solved.costs, margin, solved.row_terms), jnp.inf)
        for margin in _margins(solved, rounding, n * outputs)
    )
    coef, costs, modified, tight = (
        jnp.where(solved.valid, x, jnp.nan) for x in (solved.coef, solved.costs, modified, tight)
    )
    costs, modified, tight = problem.finish(costs, 0), problem.finish(modified), problem.finish(tight)
    trusted = solved.valid & rounding.trusted & is_usable
    return Fit(coef, costs, modified, tight, solved.rank, trusted, problem.where, outputs * intercept)


def _margins(solved: Solution, rounding: Rounding, rows: int) -> tuple[jax.Array, jax.Array]:
    hat, left, right = solved.hat, solved.left, solved.right
    leverage, one = blocks.largest_eigenvalue(hat), blocks.identity_like(hat)
    has_modified, has_tight = (rounding.is_below(leverage, b, rows) for b in (1 / 7, math.sqrt(2) - 1))
    # Zeros in place of the blocks that go unused keep NaN out of the gradient.
    hat, leverage = jnp.where(has_tight[:, None, None], hat, 0), jnp.where(has_tight, leverage, 0)

    modified = 6 * blocks.solve(one - hat, right)
    c = (3 + 2 * leverage / (1 - leverage))[:, None, None]
    square = jnp.square(hat) if hat.shape[-1] == 1 else numerics.matmul(hat, hat)
    tight = blocks.solve(2 * one - 3 * hat - c * square, blocks.apply((2 * c + 3) * one + c * hat, right))
    return (
        jnp.where(has_modified, jnp.sum(left * modified, axis=1), jnp.inf),
        jnp.where(has_tight, jnp.sum(left * tight, axis=1), jnp.inf),
    )
