"""Ridge fits for many penalties from one decomposition, each with its limit."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import ArrayLike
from lal_jax._core.ranks import Curve
from lal_jax.least_squares._problem import Problem, as_problem, predict
from lal_jax.least_squares._ridge_margins import Points, modified_margins, tight_margins
from lal_jax.least_squares._rounding import limit_for_user, rounding_of, warn_unless_trusted
from lal_jax.least_squares._spectrum import spectrum_of


@results.pytree
class RidgePath:
    """Ridge fits, one for each penalty.

    Attributes:
        penalties: The penalties, `(L,)`.
        coef: A row of coefficients for each.
        modified_costs: A row of n costs for each, with the margins that give the guarantee.
        trusted: For each, as in `Fit`.
        where: The rows that were used, or None for all.
        n_intercepts: The number of intercepts, at the end of each row of `coef`.
    """

    penalties: jax.Array
    coef: jax.Array
    modified_costs: jax.Array
    trusted: jax.Array
    where: jax.Array | None
    n_intercepts: int = results.static_field(default=0)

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
            A row for each penalty, in alpha's shape. To pick among them, use `select`.
        """
        return limit_for_user(self._sample(), alpha, self.trusted)

    def curve(self) -> Curve:
        """All n + 1 limits for each penalty."""
        return ranks.curve_of(self._sample())

    def _sample(self) -> ranks.Sample:
        shared = self.where is not None and self.where.ndim < self.modified_costs.ndim
        return ranks.Sample(self.modified_costs, self.where[..., None, :] if shared else self.where)  # type: ignore[index]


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
        x: `(n, d)`, or `(n, p, d)` for p outputs.
        y: `(n,)`, or `(n, p)`.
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
    problem, penalties = as_problem(x, y, where), inputs.as_floats(penalties, "penalties")
    if penalties.ndim > 1 or penalties.size == 0:
        raise ValueError(f"penalties must be one number or a vector of them, got shape {penalties.shape}.")
    inputs.require(inputs.is_nonnegative, "penalties must be finite and at least 0.", penalties)
    path = _path(problem, inputs.owned(penalties.astype(problem.x.dtype)), bool(tight), bool(intercept))
    warn_unless_trusted(path.trusted, problem.x.dtype, intercept, "raise the least penalty")
    return inputs.remember_columns(path, x)


@jax.jit(static_argnames=("tight", "intercept"))
def _path(problem: Problem, penalties: jax.Array, tight: bool, intercept: bool) -> RidgePath:
    given = problem = problem.masked()
    if intercept:  # centred columns are orthogonal to the intercept's, which so becomes one more eigenvector
        problem, x_mean, y_mean = given.centred()
    (n, p, d), (x_sizes, y_size), count = problem.x.shape, problem.sizes(), problem.n_used()
    x, term_sizes = problem.x.reshape(n * p, d), given.term_sizes()
    factor, target, directions, eigenvalues, rotated, noise = spectrum_of(x, problem.y.ravel(), x_sizes)
    least, free = eigenvalues.min() * (1 if len(eigenvalues) == d else 0), p * intercept
    rotated = jnp.concatenate([rotated.reshape(n, p, -1), given.ones()[..., :free]], axis=2)
    all_eigenvalues = jnp.concatenate([eigenvalues, jnp.full(free, count)])

    def one_penalty(penalty: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        positive = eigenvalues + penalty > 0
        inverse = jnp.where(positive, 1 / jnp.where(positive, eigenvalues + penalty, 1), 0)
        coef = jnp.zeros(d, x.dtype)
        for _ in range(2):  # the second step takes back the decomposition's rounding
            slope = numerics.matmul(target - numerics.matmul(factor, coef), factor) - penalty * coef
            coef += numerics.matmul(directions, inverse * numerics.matmul(slope, directions))
        residuals = problem.y - numerics.matmul(coef, x.T).reshape(n, p)
        costs = jnp.square(residuals).sum(axis=1)

        error = jnp.sqrt(jnp.sum(noise * lax.stop_gradient(inverse)))
        terms, row_terms = term_sizes(coef)
        terms += y_size * error**2 / jnp.finfo(x.dtype).eps
        rounding = rounding_of(
            costs, terms, error, (jnp.sum(eigenvalues * inverse) + free) / (count * p), count
        )

        mu = jnp.pad(jnp.full_like(eigenvalues, penalty / jnp.maximum(count, 1)), (0, free))
        pull = mu * jnp.pad(numerics.matmul(coef, directions), (0, free))
        points = Points(rotated, all_eigenvalues, mu, pull, residuals, count)
        margins = (tight_margins if tight else modified_margins)(points, least, rounding)
        margins = jnp.where(jnp.isnan(margins), jnp.inf, jnp.maximum(margins, 0))

        if intercept:
            coef = jnp.concatenate([coef, y_mean - numerics.matmul(x_mean, coef)])
        in_range = jnp.isfinite(coef).all() & (terms < jnp.inf)
        modified = jnp.where(in_range, rounding.widen(costs, margins, row_terms), jnp.inf)
        valid = jnp.isfinite(x_sizes).all() & jnp.isfinite(y_size) & inputs.is_nonnegative(penalty)
        trusted = valid & in_range & rounding.trusted & (least + penalty > 0)
        return jnp.where(valid, coef, jnp.nan), problem.finish(jnp.where(valid, modified, jnp.nan)), trusted

    size = programs.block_size(n * p * max(p, d * (p > 1 or tight)), cpu_elements=1 << 22)
    rows = programs.map_blocks(one_penalty, penalties.ravel(), size)
    coef, modified, trusted = (a.reshape(penalties.shape + a.shape[1:]) for a in rows)
    return RidgePath(penalties, coef, modified, trusted, problem.where, free)
