"""Ridge fits for many penalties from one decomposition, each with its limit."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import ArrayLike
from lal_jax._core.ranks import Curve
from lal_jax.least_squares import _kernel
from lal_jax.least_squares._problem import Problem, as_penalties, as_problem, for_each_column, predict
from lal_jax.least_squares._ridge_margins import Points, as_margins, modified_margins, tight_margins
from lal_jax.least_squares._rounding import Margins, Rounding, Sizes, penalised_summand, rounding_of
from lal_jax.least_squares._spectrum import spectrum_of
from lal_jax.least_squares._warnings import Call, limit_for_user, warn_unless_trusted


@results.pytree
class RidgePath:
    """Ridge fits, one for each penalty.

    With x of `(n, d)` and y of `(n, p)`, each penalty's row holds one for each column of y.

    Attributes:
        penalties: The penalties, `(L,)`.
        coef: A row of coefficients for each.
        modified_costs: A row of n costs for each, with the margins that give the guarantee.
        trusted: For each, as in `Fit`.
        where: The rows that were used, or None for all.
        n_intercepts: The number of intercepts, at the end of each row of `coef`.
        by_column: Whether each column of y has fits of its own.
    """

    penalties: jax.Array
    coef: jax.Array
    modified_costs: jax.Array
    trusted: jax.Array
    where: jax.Array | None
    n_intercepts: int = results.static_field(default=0)
    by_column: bool = results.static_field(default=False)

    def predict(self, x: ArrayLike) -> jax.Array:
        """Apply every fit, intercept included.

        Args:
            x: New rows, shaped like the fitted ones.

        Returns:
            A row of fitted values for each penalty.
        """
        return predict(self, x)

    def limit(self, alpha: ArrayLike) -> jax.Array:
        """For each penalty, a value that one new squared error stays under with probability 1 - alpha.

        Args:
            alpha: The chance that the limit fails: 0.05 for 95% confidence.

        Returns:
            A row for each penalty, in alpha's shape. To choose a penalty, use `tune`.
        """
        return limit_for_user(self._sample(), alpha, self.trusted)

    def curve(self) -> Curve:
        """All n + 1 limits for each penalty."""
        return ranks.curve_of(self._sample())

    def _sample(self) -> ranks.Sample:
        if self.where is None:
            return ranks.Sample(self.modified_costs)
        shared_axes = range(self.where.ndim - 1, self.modified_costs.ndim - 1)
        return ranks.Sample(self.modified_costs, jnp.expand_dims(self.where, tuple(shared_axes)))


@inputs.reads_in_place
def ridge_path(
    x: ArrayLike,
    y: ArrayLike,
    penalties: ArrayLike,
    *,
    where: ArrayLike | None = None,
    intercept: bool = False,
    tight: bool = False,
) -> RidgePath:
    """Ridge regression for every penalty from one decomposition, each with its modified costs.

    For each penalty $lambda$, the coefficients $theta$ minimise

        sum_i |y_i - x_i theta|^2 + lambda |theta|^2

    The guarantee is that of `fit`, and d may exceed n. Every column of x is penalised. The gradient with
    respect to x needs distinct singular values.

    Args:
        x: `(n, d)`, or `(n, p, d)` for p outputs that share the coefficients and one cost.
        y: `(n,)`, or `(n, p)`. With x of `(n, d)`, each column gets its own fits and limits.
        penalties: `(L,)` or one number. They must not depend on the data.
        where: `(n,)`; marks the rows to use.
        intercept: Whether to add one, which is not penalised.
        tight: Whether to use the tight margins. Their limits are lower and more often finite, but take
            longer.

    Returns:
        A `RidgePath`.

    Examples:
        >>> path = lal.least_squares.ridge_path(jnp.ones((19, 1)), jnp.arange(19), [0.0, 19.0])
        >>> [round(c, 2) for c in path.coef[:, 0].tolist()], round(float(path.limit(0.05)[0]))
        ([9.0, 4.5], 108)

    References:
        - Carè, Garatti and Campi (2017), A Coverage Theory for Least Squares. doi:10.1111/rssb.12219
        - The extension to ridge is ours, in docs/methods.md.
    """
    problem = as_problem(x, y, where)
    penalties = as_penalties(penalties, "penalties").astype(problem.x.dtype, copy=False)
    path = _path(problem, penalties, bool(tight), bool(intercept))
    if inputs.is_concrete(penalties):
        call = Call(x, bool(intercept), "raise the least penalty")
        warn_unless_trusted(path.trusted, problem, call, np.min(penalties))
    return inputs.remember_columns(path, x)


_Rows = tuple[jax.Array, jax.Array, jax.Array]  # coefficients, modified costs, and whether they are trusted


@jax.jit(static_argnames=("tight", "intercept"))
def _path(problem: Problem, penalties: jax.Array, tight: bool, intercept: bool) -> RidgePath:
    xla, kernel = (
        functools.partial(form, tight=tight, intercept=intercept) for form in (_by_xla, _by_kernel)
    )
    rows = for_each_column(
        lambda own: _kernel.by_either(xla, kernel, own, penalties.ravel()), problem, axis=1
    )
    coef, modified, trusted = (a.reshape(penalties.shape + a.shape[1:]) for a in rows)
    n_intercepts = problem.x.shape[1] * intercept
    return RidgePath(penalties, coef, modified, trusted, problem.where, n_intercepts, problem.by_column)


def _by_kernel(problem: Problem, penalties: jax.Array, tight: bool, intercept: bool) -> _Rows:
    solved = _kernel.solve(problem, penalties, intercept, "tight margins" if tight else "modified margins")

    def one_penalty(
        penalty: jax.Array,
        coef: jax.Array,
        residuals: jax.Array,
        margins: jax.Array,
        error: jax.Array,
        trace: jax.Array,
    ) -> _Rows:
        costs = jnp.square(residuals)
        rounding = rounding_of(problem, solved.sizes, coef, costs, error, trace)
        exact = as_margins(margins, gain=0.0)  # from float64, so no gain magnifies their rounding
        return _row(problem, solved.sizes, penalty, coef, costs, exact, rounding)

    by_penalty = solved.coef, solved.residuals, solved.beside, solved.leverage_error, solved.trace
    return jax.vmap(one_penalty)(penalties, *by_penalty)


def _by_xla(problem: Problem, penalties: jax.Array, tight: bool, intercept: bool) -> _Rows:
    given = problem = problem.masked()
    removed = None
    if intercept:  # centred columns are orthogonal to the intercept's, which so becomes one more eigenvector
        problem, x_mean, y_mean = given.centred()
        removed = given.length_of(x_mean)
    (n, p, d), (x_sizes, y_size), count = problem.x.shape, problem.sizes(), jnp.maximum(problem.n_used(), 1)
    x, sizes, free = problem.x.reshape(n * p, d), Sizes.of(given), p * intercept
    factor, target, directions, eigenvalues, rotated, stretches, noise, in_doubt = spectrum_of(
        x, problem.y.ravel(), x_sizes, removed
    )
    rotated = jnp.concatenate([rotated.reshape(n, p, -1), given.ones()[..., :free]], axis=2)
    is_dropped = eigenvalues == 0
    is_deficient = is_dropped.any() | (len(eigenvalues) < d)

    def one_penalty(penalty: jax.Array) -> _Rows:
        is_absent = is_dropped & (~in_doubt | (penalty == 0))
        inverse = jnp.where(is_absent, 0, 1 / jnp.where(is_absent, 1, eigenvalues + penalty))
        coef = jnp.zeros(d, x.dtype)
        for _ in range(2):  # the second step takes back the decomposition's rounding
            slope = numerics.matmul(target - numerics.matmul(factor, coef), factor) - penalty * coef
            coef += numerics.matmul(directions, inverse * numerics.matmul(slope, directions))
        residuals = problem.y - numerics.matmul(coef, x.T).reshape(n, p)
        shrinkage = numerics.euclidean_norm(lax.stop_gradient(target - numerics.matmul(factor, coef)), 0)
        weights = inverse / jnp.square(stretches)  # of the columns of `rotated`
        error = jnp.sqrt(jnp.sum(noise * lax.stop_gradient(weights)))
        error = jnp.where(in_doubt & (penalty == 0), jnp.inf, error)

        whole = jnp.concatenate([weights, jnp.full(free, 1 / count)])
        shares = jnp.pad(penalty / count * inverse, (0, free))
        floor = jnp.where(is_deficient, 1 / count, shares.max())
        pull = jnp.pad(penalty / count * numerics.matmul(coef, directions) * stretches, (0, free))
        points = Points(rotated, residuals, whole, shares, floor, pull, error)
        margins = tight_margins(points) if tight else modified_margins(points)

        if intercept:
            coef = jnp.concatenate([coef, y_mean - numerics.matmul(x_mean, coef)])
        costs, trace = jnp.square(residuals).sum(axis=1), jnp.sum(eigenvalues * inverse) + free
        drift = y_size * error**2 / jnp.finfo(x.dtype).eps
        rounding = rounding_of(given, sizes, coef, costs, error, trace, drift)
        room = rounding.in_xla(residuals, penalised_summand(residuals, count, shrinkage))
        return _row(given, sizes, penalty, coef, costs, margins, room)

    size = programs.block_size(n * p * max(p, d * (p > 1 or tight)), cpu_elements=1 << 22)
    return programs.map_blocks(one_penalty, penalties, size)


def _row(
    problem: Problem,
    sizes: Sizes,
    penalty: jax.Array,
    coef: jax.Array,
    costs: jax.Array,
    margins: Margins,
    rounding: Rounding,
) -> _Rows:
    valid = sizes.are_finite() & inputs.is_nonnegative(penalty)
    coef, modified = (jnp.where(valid, a, jnp.nan) for a in (coef, rounding.widen(costs, margins)))
    return coef, problem.finish(modified), valid & rounding.trusted
