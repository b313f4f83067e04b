"""Eq. (3) for ridge regression; docs/least-squares.md has the proof.

With mu = penalty / N, point i pulls on the coefficients with g = mu coef - x_i' r_i. Its modified cost is

    |r_i|^2 + 6 g' (B - x_i' x_i)^-1 g,   where B = X'X + (N - 1) mu I,

provided that 7 x_i' x_i is below X'X + (N - 7) mu I. In the eigenvectors of X'X both matrices are diagonal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import guarantees, inputs, numerics, programs
from lal_jax._core.guarantees import Curve
from lal_jax._core.inputs import ArrayLike
from lal_jax.least_squares import _blocks as blocks
from lal_jax.least_squares._basis import basis_of
from lal_jax.least_squares._problem import Problem, as_problem
from lal_jax.least_squares._rounding import rounding_of, warn_unless_trusted


@programs.public("lal_jax.least_squares")
@programs.pytree
class RidgePath:
    """Ridge fits, with one row of `coef`, `modified_costs` and `trusted` for each of the `penalties`."""

    penalties: jax.Array
    coef: jax.Array
    modified_costs: jax.Array
    trusted: jax.Array
    where: jax.Array | None

    def limit(self, alpha: ArrayLike) -> jax.Array:
        """For each penalty, a value that one new squared error stays under with probability 1 - alpha."""
        return guarantees.limit_of(self._sample(), guarantees.as_levels(alpha))

    def curve(self) -> Curve:
        """All N + 1 limits for each penalty."""
        return guarantees.curve_of(self._sample())

    def _sample(self) -> guarantees.Sample:
        shared = self.where is not None and self.where.ndim < self.modified_costs.ndim
        return guarantees.Sample(self.modified_costs, self.where[..., None, :] if shared else self.where)  # type: ignore[index]


def ridge_path(
    x: ArrayLike, y: ArrayLike, penalties: ArrayLike, *, where: ArrayLike | None = None
) -> RidgePath:
    """Minimise the sum of |y_i - x_i coef|^2 plus penalty |coef|^2, for every penalty from one decomposition.

    The guarantee and shapes are those of `fit`, and d may exceed N. The penalties, (L,) or one number, must
    not depend on the data. Every column is penalised, a column of ones too.

    >>> path = lal.least_squares.ridge_path(jnp.ones((19, 1)), jnp.arange(19), [0.0, 19.0])
    >>> [round(c, 2) for c in path.coef[:, 0].tolist()], round(float(path.limit(0.05)[0]))
    ([9.0, 4.5], 108)
    """
    problem, penalties = as_problem(x, y, where), inputs.as_floats(penalties, "penalties")
    if penalties.ndim > 1 or penalties.size == 0:
        raise ValueError(f"penalties must be one number or a vector of them, got shape {penalties.shape}.")
    inputs.require(inputs.is_nonnegative, "penalties must be finite and at least 0.", penalties)
    path = _path(problem, penalties.astype(problem.x.dtype))
    warn_unless_trusted(path.trusted)
    return path


class _Spectrum(NamedTuple):
    """X = U factor, with orthonormal U, and X'X = directions diag(eigenvalues) directions'."""

    factor: jax.Array
    target: jax.Array  # U'y
    directions: jax.Array
    eigenvalues: jax.Array
    rotated: jax.Array  # X directions
    noise: jax.Array  # the squared rounding error in each column of `rotated`


def _spectrum(x: jax.Array, y: jax.Array, x_sizes: jax.Array) -> _Spectrum:
    vectors, to_coef, rank, _ = basis_of(x, x_sizes)
    factor, target = numerics.matmul(vectors.T, x), numerics.matmul(y, vectors)
    target += numerics.matmul(y - numerics.matmul(vectors, target), vectors)
    factor = jnp.where(jnp.isfinite(factor), factor, 0)
    order = jnp.argsort(-x_sizes)  # large columns first keeps the small singular values accurate
    left, singular, rows = numerics.svd(factor[:, order])
    directions = rows.T[jnp.argsort(order)]
    singular = jnp.where(jnp.arange(len(singular)) < rank, singular, 0)
    scaled = left * singular[None]
    # An entry that pairs a large column with a small singular value is tiny, and the SVD gives it no digits.
    # Solving for it does.
    tiny = (jnp.linalg.norm(to_coef, axis=1)[:, None] * singular[None] < 0.1) & (singular > 0)[None]
    directions = jnp.where(tiny, numerics.matmul(to_coef, scaled), directions)
    in_range = (singular == 0) | (jnp.abs(jnp.log2(singular)) < 0.45 * jnp.finfo(x.dtype).maxexp)
    eigenvalues = jnp.where(in_range, singular**2, jnp.nan)  # NaN makes the costs infinite and untrusted
    inherited = jnp.finfo(x.dtype).eps * jnp.linalg.norm(factor, axis=0)[:, None] * directions
    noise = jnp.square(numerics.matmul(factor, directions) - scaled).sum(axis=0) + jnp.square(inherited).sum(
        axis=0
    )
    return _Spectrum(
        factor, target, directions, eigenvalues, numerics.matmul(vectors, scaled), lax.stop_gradient(noise)
    )


@jax.jit
def _path(problem: Problem, penalties: jax.Array) -> RidgePath:
    problem = problem.masked()
    (n, p, d), (x_sizes, y_size), count = problem.x.shape, problem.sizes(), problem.n_used()
    x = problem.x.reshape(n * p, d)
    factor, target, directions, eigenvalues, rotated, noise = _spectrum(x, problem.y.ravel(), x_sizes)
    rotated, squares = rotated.reshape(n, p, -1), jnp.square(rotated)

    def inverse(shift: jax.Array) -> jax.Array:
        positive = eigenvalues + shift > 0
        return jnp.where(positive, 1 / jnp.where(positive, eigenvalues + shift, 1), 0)

    def hat(weights: jax.Array) -> jax.Array:
        if p == 1:  # one matrix product then serves a whole block of penalties
            return numerics.matmul(weights, squares.T)[:, None, None]
        return numerics.matmul(rotated * weights[None, None], rotated.mT)

    def one_penalty(penalty: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        coef = jnp.zeros(d, x.dtype)
        for _ in range(2):  # the second step takes back the decomposition's rounding
            slope = numerics.matmul(target - numerics.matmul(factor, coef), factor) - penalty * coef
            coef += numerics.matmul(directions, inverse(penalty) * numerics.matmul(slope, directions))
        residuals = problem.y - numerics.matmul(coef, x.T).reshape(n, p)
        costs, mu = jnp.square(residuals).sum(axis=1), penalty / jnp.maximum(count, 1)

        error = jnp.sqrt(jnp.sum(noise * inverse(lax.stop_gradient(penalty))))
        terms = math.sqrt(p) * (y_size + jnp.sum(x_sizes * jnp.abs(coef)))
        terms += y_size * error**2 / jnp.finfo(x.dtype).eps
        rounding = rounding_of(
            costs, terms, error, jnp.sum(eigenvalues * inverse(penalty)) / (count * p), count
        )
        least = eigenvalues.min() * (1 if len(eigenvalues) == d else 0)
        leverage = blocks.largest_eigenvalue(hat(lax.stop_gradient(inverse((count - 7) * mu))))
        finite = (least + (count - 7) * mu > 0) & rounding.is_below(leverage, 1 / 7, n * p)

        weights, pull = inverse((count - 1) * mu), mu * numerics.matmul(coef, directions)
        h = jnp.where(finite[:, None, None], hat(weights), 0)
        cross = numerics.matmul(weights * pull, rotated.reshape(n * p, -1).T).reshape(n, p)
        gap = residuals - cross  # by Woodbury's identity, the quadratic form is the sum below
        form = gap * blocks.solve(blocks.identity_like(h) - h, blocks.apply(h, gap)) - cross * (
            residuals + gap
        )
        margin = jnp.maximum(jnp.sum(weights * pull**2) + form.sum(axis=1), 0)
        modified = jnp.where(finite & ~jnp.isnan(margin), rounding.widen(costs + 6 * margin), jnp.inf)

        valid = jnp.isfinite(x_sizes).all() & jnp.isfinite(y_size) & inputs.is_nonnegative(penalty)
        trusted = valid & rounding.trusted & (least + penalty > 0)
        return jnp.where(valid, coef, jnp.nan), problem.finish(jnp.where(valid, modified, jnp.nan)), trusted

    rows = programs.map_blocks(
        one_penalty, penalties.ravel(), programs.block_size(n * p * max(p, d * (p > 1)), cpu_elements=1 << 22)
    )
    coef, modified, trusted = (a.reshape(penalties.shape + a.shape[1:]) for a in rows)
    return RidgePath(penalties, coef, modified, trusted, problem.where)
