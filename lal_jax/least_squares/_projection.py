"""Solve the problem, and keep of it what the margins and their rounding need."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import native, numerics, programs
from lal_jax.least_squares import _small_matrices as blocks
from lal_jax.least_squares._basis import basis_of, noise_level
from lal_jax.least_squares._problem import Problem

_MOST_COLUMNS = 256  # for the CPU kernel. With more, XLA's matrix products are faster


class Solution(NamedTuple):
    """With H a point's block of the hat matrix and r its residual, r' f(H) H r is left' f(hat) right."""

    coef: jax.Array
    costs: jax.Array
    hat: jax.Array
    left: jax.Array
    right: jax.Array
    rank: jax.Array
    condition: jax.Array  # of X with columns of length 1
    terms: jax.Array  # the size of what a residual is the difference of: on average,
    row_terms: jax.Array  # and in each row
    valid: jax.Array


def solve(problem: Problem, intercept: bool) -> Solution:
    n, p, d = problem.x.shape
    if p > 1 or problem.x.dtype != np.float32 or not d + intercept <= min(n, _MOST_COLUMNS):
        return _by_xla(problem, intercept)
    if native.is_for_host(problem) and not programs.is_staging():  # XLA's form takes seconds to compile
        found = _by_kernel(problem, intercept)
        return found if found.valid else _by_xla(problem, intercept)
    return _by_either(problem, intercept)


@jax.jit(static_argnames="intercept")
def _by_either(problem: Problem, intercept: bool) -> Solution:
    def xla(x: jax.Array, y: jax.Array, *marks: jax.Array) -> Solution:
        return _by_xla(Problem(x, y, marks[0] > 0 if marks else None), intercept)

    def kernel(x: jax.Array, y: jax.Array, *marks: jax.Array) -> Solution:
        found = _by_kernel(Problem(x, y, marks[0] > 0 if marks else None), intercept)
        return lax.cond(found.valid, lambda: found, functools.partial(xla, x, y, *marks))

    marks = () if problem.where is None else (problem.where.astype(jnp.int32),)
    # Under vmap, XLA factors a shared x only once.
    return native.on_cpu_or(xla, kernel, problem.x, problem.y, *marks, batches=False)


@jax.jit(static_argnames="intercept")
def _by_kernel(problem: Problem, intercept: bool) -> Solution:
    """It is `valid` only for finite data whose columns are surely independent."""
    n, d = len(problem.x), problem.x.shape[2] + intercept
    kinds = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(d,), (n, 1), (n, 1, 1), (n,), (), ()]]
    used = jnp.zeros(0, bool) if problem.where is None else problem.where
    coef, residuals, hat, row_terms, terms, condition = native.call(
        "least_squares", kinds, problem.x, problem.y, used, intercept=intercept
    )
    costs, valid = jnp.square(residuals[:, 0]), condition * d**0.5 * noise_level(problem.x) < 0.5
    right, rank = hat[:, 0] * residuals, jnp.asarray(d, int)
    return Solution(coef, costs, hat, residuals, right, rank, condition, terms, row_terms, valid)


@jax.jit(static_argnames="intercept")
def _by_xla(problem: Problem, intercept: bool) -> Solution:
    given = problem = problem.masked()
    if intercept:
        problem, x_mean, y_mean = given.centred()
        problem = problem._replace(x=jnp.concatenate([problem.x, given.ones()], axis=2))
    (n, p, d), (x_sizes, y_size) = problem.x.shape, problem.sizes()
    x, y = problem.x.reshape(n * p, d), problem.y.ravel()
    vectors, to_coef, rank, condition = basis_of(x, x_sizes)
    coef = numerics.matmul(to_coef, numerics.matmul(y, vectors))
    missed = y - numerics.matmul(x, coef)  # a second solve takes back the first one's rounding
    coef += numerics.matmul(to_coef, numerics.matmul(missed, vectors))
    residuals = (y - numerics.matmul(x, coef)).reshape(n, p)

    terms, row_terms = given.term_sizes()(coef[: given.x.shape[2]])
    if intercept:
        coef = coef.at[-p:].add(y_mean - numerics.matmul(x_mean, coef[:-p]))
    vectors = vectors.reshape(n, p, -1)
    if p <= vectors.shape[2]:
        hat = blocks.gram(vectors)
        left, right = residuals, blocks.apply(hat, residuals)
    else:  # the same form, from the smaller matrices with the same eigenvalues
        hat = blocks.gram(vectors.mT)
        left = right = blocks.apply(vectors.mT, residuals)
    costs, valid = jnp.square(residuals).sum(axis=1), jnp.isfinite(x_sizes).all() & jnp.isfinite(y_size)
    return Solution(coef, costs, hat, left, right, rank, condition, terms, row_terms, valid)
