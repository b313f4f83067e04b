"""A least-squares fit in XLA, with the basis that gave it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import numerics
from lal_jax.least_squares._basis import Basis, basis_of
from lal_jax.least_squares._problem import Problem
from lal_jax.least_squares._rounding import Sizes


class Projection(NamedTuple):
    coef: jax.Array
    residuals: jax.Array  # (n, p)
    design: (
        jax.Array
    )  # the n p rows, centred and with an intercept's columns if asked, and then the penalty's
    basis: Basis  # of the design
    x_mean: jax.Array | None  # what centring took off
    sizes: Sizes

    def leverage_error(self) -> jax.Array:
        return jnp.finfo(self.coef.dtype).eps * self.basis.condition


def project(given: Problem, intercept: bool, roots: jax.Array | None = None) -> Projection:
    """The fit to a masked problem. With `roots`, one for each column of x, |roots * coef|^2 is added."""
    (n, p, d), problem, x_mean, removed = given.x.shape, given, None, None
    if intercept:
        problem, x_mean, y_mean = given.centred()
        removed = jnp.pad(given.length_of(x_mean), (0, p))
        problem = problem._replace(x=jnp.concatenate([problem.x, given.ones()], axis=2))
    x, y, column_sizes = problem.x.reshape(n * p, -1), problem.y.ravel(), problem.sizes()[0]
    if roots is not None:
        penalty_rows = roots[:, None] * jnp.eye(d, x.shape[1], dtype=x.dtype)
        x, y = jnp.concatenate([x, penalty_rows]), jnp.pad(y, (0, d))
        column_sizes += jax.lax.stop_gradient(penalty_rows.sum(axis=0))
    basis = basis_of(x, column_sizes, removed)

    def fitted_to(target: jax.Array) -> jax.Array:
        return numerics.matmul(basis.to_coef, numerics.matmul(target, basis.vectors))

    coef = fitted_to(y)
    coef += fitted_to(y - numerics.matmul(x, coef))  # a second solve takes back the first one's rounding
    residuals = (y - numerics.matmul(x, coef))[: n * p].reshape(n, p)
    if x_mean is not None:
        coef = coef.at[d:].add(y_mean - numerics.matmul(x_mean, coef[:d]))
    return Projection(coef, residuals, x, basis, x_mean, Sizes.of(given))
