"""The modified costs of eqs. (3) and (15) in Carè, Garatti and Campi.

Let H be a point's block of the hat matrix and r its residual. Both costs are |r|^2 + r' f(H) H r, with

    eq. (3):   f(h) = 6 / (1 - h)                              if H's largest eigenvalue is below 1/7,
    eq. (15):  f(h) = (2c + 3 + c h) / (2 - 3h - c h^2)        if it is below sqrt(2) - 1,

where c = 3 + 2 gamma, and gamma is h / (1 - h) at that eigenvalue. If the columns are dependent, the
eigenvalue counts as at least 1 / n, as it does under a vanishing ridge penalty.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, numerics, ranks, results
from lal_jax._core.inputs import ArrayLike
from lal_jax._core.ranks import Curve
from lal_jax.least_squares import _kernel
from lal_jax.least_squares import _small_matrices as blocks
from lal_jax.least_squares._problem import Problem, as_problem, for_each_column, predict
from lal_jax.least_squares._projection import project
from lal_jax.least_squares._rounding import (
    Margins,
    Rounding,
    Sizes,
    is_below,
    modified_gain,
    rounding_of,
    tight_constant,
    tight_gain,
)
from lal_jax.least_squares._warnings import Call, limit_for_user, warn_unless_trusted


@results.pytree
class Fit:
    """A least-squares fit, with costs that bound the next one.

    With x of `(n, d)` and y of `(n, p)`, each array has a row for each column of y.

    Attributes:
        coef: The coefficients. The last `n_intercepts` are intercepts.
        costs: The n squared residuals, which understate the next cost. Masked rows have 0.
        modified_costs: The same with the margins that restore the guarantee. Masked rows have `inf`.
        tight_costs: The same with smaller margins, which restore it too.
        rank: The rank of x.
        trusted: False if rounding may move a limit by more than 0.1%, which widens the margins, or leaves
            the rank in doubt, which makes them infinite.
        where: The rows that were used, or None for all.
        n_intercepts: The number of intercepts.
        by_column: Whether each column of y has a fit of its own.
    """

    coef: jax.Array
    costs: jax.Array
    modified_costs: jax.Array
    tight_costs: jax.Array
    rank: jax.Array
    trusted: jax.Array
    where: jax.Array | None
    n_intercepts: int = results.static_field(default=0)
    by_column: bool = results.static_field(default=False)

    def predict(self, x: ArrayLike) -> jax.Array:
        """Apply the fit, intercept included.

        Args:
            x: New rows, shaped like the fitted ones.

        Returns:
            The fitted values, shaped like y.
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
    Dependent columns, such as a full set of dummies beside an intercept, get the shortest coefficients and
    keep the guarantee.

    Args:
        x: `(n, d)`, or `(n, p, d)` for p outputs that share the coefficients and one cost.
        y: `(n,)`, or `(n, p)`. With x of `(n, d)`, each column gets its own fit and limit.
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
    result = _fit(problem, bool(intercept))
    warn_unless_trusted(result.trusted, problem, Call(x, bool(intercept), "add a penalty with tune"))
    return inputs.remember_columns(result, x)


class _Solution(NamedTuple):
    """With H a point's block of the hat matrix and r its residual, r' f(H) H r is left' f(hat) right."""

    coef: jax.Array
    costs: jax.Array
    hat: jax.Array
    left: jax.Array
    right: jax.Array
    rank: jax.Array
    leverage_error: jax.Array
    sizes: Sizes


@jax.jit(static_argnames="intercept")
def _fit(problem: Problem, intercept: bool) -> Fit:
    xla, kernel = (functools.partial(form, intercept=intercept) for form in (_by_xla, _by_kernel))
    n_intercepts = problem.x.shape[1] * intercept

    def one(own: Problem) -> Fit:
        arrays = _kernel.by_either(xla, kernel, own)
        return Fit(*arrays, own.where, n_intercepts, problem.by_column)

    return for_each_column(one, problem)


_Arrays = tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]  # the first of a Fit


def _by_kernel(problem: Problem, intercept: bool) -> _Arrays:
    solved = _kernel.solve(problem, jnp.zeros(1, problem.x.dtype), intercept, "leverages")
    residuals, leverages = solved.residuals[0][:, None], solved.beside[0][:, None]
    solution = _Solution(
        solved.coef[0],
        jnp.square(residuals[:, 0]),
        leverages[:, None],
        residuals,
        leverages * residuals,
        solved.rank,
        solved.leverage_error[0],
        solved.sizes,
    )
    return _with_margins(solution, problem, _rounding(solution, problem))


def _by_xla(problem: Problem, intercept: bool) -> _Arrays:
    problem = problem.masked()
    fitted = project(problem, intercept)
    residuals, vectors = fitted.residuals, fitted.basis.vectors.reshape(*problem.y.shape, -1)
    if vectors.shape[1] <= vectors.shape[2]:
        hat = blocks.gram(vectors)
        left, right = residuals, blocks.apply(hat, residuals)
    else:  # the same form, from the smaller matrices with the same eigenvalues
        hat = blocks.gram(vectors.mT)
        left = right = blocks.apply(vectors.mT, residuals)
    costs, rank = jnp.square(residuals).sum(axis=1), fitted.basis.rank
    solution = _Solution(fitted.coef, costs, hat, left, right, rank, fitted.leverage_error(), fitted.sizes)
    weighted = jax.lax.stop_gradient(jnp.linalg.norm(vectors, axis=2) * residuals)
    summand = numerics.euclidean_norm(weighted.ravel(), 0) / jnp.sqrt(
        jnp.maximum(rank, 1).astype(costs.dtype)
    )
    roundings = (len(fitted.coef) + 1) / 2 + intercept  # in the coefficients, products, sums and centring
    rounding = _rounding(solution, problem).in_xla(residuals, summand, roundings)
    return _with_margins(solution, problem, rounding)


def _rounding(solved: _Solution, problem: Problem) -> Rounding:
    return rounding_of(problem, solved.sizes, solved.coef, solved.costs, solved.leverage_error, solved.rank)


def _with_margins(solved: _Solution, problem: Problem, rounding: Rounding) -> _Arrays:
    valid = solved.sizes.are_finite()
    modified, tight = (rounding.widen(solved.costs, margins) for margins in _margins(solved, problem))
    coef, costs, modified, tight = (
        jnp.where(valid, x, jnp.nan) for x in (solved.coef, solved.costs, modified, tight)
    )
    costs, modified, tight = problem.finish(costs, 0), problem.finish(modified), problem.finish(tight)
    return coef, costs, modified, tight, solved.rank, valid & rounding.trusted


def _margins(solved: _Solution, problem: Problem) -> tuple[Margins, Margins]:
    hat, left, right = solved.hat, solved.left, solved.right
    floor = jnp.where(solved.rank < len(solved.coef), 1 / problem.n_used(), 0)
    leverage, one = jnp.maximum(blocks.largest_eigenvalue(hat), floor), blocks.identity_like(hat)
    has_modified, has_tight = (
        is_below(leverage, bound, solved.leverage_error, problem.y) for bound in (1 / 7, math.sqrt(2) - 1)
    )
    # Zeros in place of the blocks that go unused keep NaN out of the gradient.
    hat, leverage = jnp.where(has_tight[:, None, None], hat, 0), jnp.where(has_tight, leverage, 0)

    modified = 6 * blocks.solve(one - hat, right)
    c = tight_constant(leverage)[:, None, None]
    square = jnp.square(hat) if hat.shape[-1] == 1 else numerics.matmul(hat, hat)
    tight = blocks.solve(2 * one - 3 * hat - c * square, blocks.apply((2 * c + 3) * one + c * hat, right))
    # The larger gain serves both, so that equal margins give equal costs.
    gain = jnp.maximum(jnp.where(has_modified, modified_gain(leverage), 0), tight_gain(leverage))
    return (
        Margins(jnp.where(has_modified, jnp.sum(left * modified, axis=1), jnp.inf), gain),
        Margins(jnp.where(has_tight, jnp.sum(left * tight, axis=1), jnp.inf), gain),
    )
