"""The full conformal interval of a least-squares or ridge fit, in closed form.

With leverages h_i and residuals r_i, a query's own leverage h and its cross leverages c_i, the query's
studentised residual passes that of row i when y less the prediction is

    u_i = r_i (1 + h) / (sqrt((1 + h) (1 - h_i) + c_i^2) + c_i).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax._core.ranks import Interval
from lal_jax.least_squares._basis import noise_level
from lal_jax.least_squares._problem import Problem, as_penalties, as_table_problem, for_each_column
from lal_jax.least_squares._projection import Projection, project
from lal_jax.least_squares._rounding import Rounding, rounding_of
from lal_jax.least_squares._warnings import Call, warn_unless_trusted


class Reference(NamedTuple):
    """The fitted rows that a query is compared with, and what takes it to their basis."""

    vectors: jax.Array  # (n, k)
    gaps: jax.Array  # 1 - h_i
    residuals: jax.Array  # (2, n): rounded down and up; inf for rows that are not compared
    n_compared: jax.Array
    coef: jax.Array
    x_mean: jax.Array | None  # None without an intercept
    to_basis: jax.Array
    nulls: jax.Array  # the coefficients that give 0 for every row in the span
    span_errors: jax.Array  # how far from 0 they may take a unit in each column
    fit_error: jax.Array  # of a prediction whose leverage is 1

    @staticmethod
    def of(fitted: Projection, rounding: Rounding, compared: Problem) -> Reference:
        """`compared` has the mask of the rows that stay exchangeable with a query."""
        n, basis = len(fitted.residuals), fitted.basis
        vectors, residuals = basis.vectors[:n], fitted.residuals[:, 0]
        error = rounding.leverage + noise_level(fitted.design)
        gaps = 1 - jnp.square(vectors).sum(axis=1)
        is_known = gaps > 32 * error  # a row of leverage 1 says nothing, and counts against both ends
        gaps = jnp.where(is_known, gaps, 1)
        room = lax.stop_gradient(rounding.residual + jnp.abs(residuals) * 4 * error / gaps)
        room = jnp.where(is_known & (room < jnp.inf), room, jnp.inf)
        residuals = jnp.where(room < jnp.inf, residuals, 0)
        lengths = numerics.euclidean_norm(lax.stop_gradient(fitted.design), 0)
        return Reference(
            vectors,
            gaps,
            jnp.stack([compared.finish(residuals - room), compared.finish(residuals + room)]),
            compared.n_used().astype(jnp.int32),
            jnp.where(fitted.sizes.are_finite(), fitted.coef, jnp.nan),
            fitted.x_mean,
            basis.to_coef,
            basis.nulls,
            16 * error / jnp.where(lengths > 0, lengths, jnp.inf),
            2 * jnp.linalg.norm(rounding.residual) * (basis.rank / n).astype(error.dtype) ** 0.5,
        )

    def ends(self, queries: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For queries (m, d) and upper ranks (L,): both ends as (m, L), and which are outside the span."""
        size = programs.block_size(len(self.vectors) + len(self.coef), cpu_elements=1 << 19)
        return programs.map_batches(lambda block: self._ends(block, k), queries, size)

    def _ends(self, x: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        eps, design, centred = jnp.finfo(x.dtype).eps, x, x
        if self.x_mean is not None:
            design, centred = (jnp.pad(a, ((0, 0), (0, 1)), constant_values=1) for a in (x, x - self.x_mean))
        z = numerics.matmul(centred, self.to_basis)
        h = jnp.square(z).sum(axis=1, keepdims=True)
        c = numerics.matmul(z, self.vectors.T)
        root = jnp.sqrt((1 + h) * self.gaps[None] + jnp.square(c))
        # The second form is the same number, without the cancellation.
        stretch = jnp.where(c >= 0, 1 + h, root - c) / jnp.where(c >= 0, root + c, self.gaps[None])

        def offset(residuals: jax.Array, rank: jax.Array) -> jax.Array:
            is_finite = jnp.isfinite(residuals)[None]
            crossings = jnp.where(
                is_finite, stretch * jnp.where(is_finite, residuals[None], 0), residuals[None]
            )
            return ranks.take_ranks(ranks.Sample(crossings), rank[None], self.n_compared)

        prediction = numerics.matmul(design, self.coef)[:, None]
        terms = numerics.matmul(jnp.abs(design), jnp.abs(self.coef))[:, None]
        room = lax.stop_gradient(2 * eps * terms + self.fit_error * jnp.sqrt(h))
        low = prediction + offset(self.residuals[0], self.n_compared + 1 - k) - room
        high = prediction + offset(self.residuals[1], k) + room

        is_outside = self._is_outside(*lax.stop_gradient((design, centred)))
        is_whole = is_outside[:, None] | (k > self.n_compared)[None] | jnp.isnan(low) | jnp.isnan(high)
        is_valid = jnp.isfinite(x).all(axis=1, keepdims=True) & ~jnp.isnan(self.coef).any() & (k > 0)[None]
        low, high = jnp.where(is_whole, -jnp.inf, low), jnp.where(is_whole, jnp.inf, high)
        return jnp.where(is_valid, low, jnp.nan), jnp.where(is_valid, high, jnp.nan), is_outside

    def _is_outside(self, design: jax.Array, centred: jax.Array) -> jax.Array:
        own_rounding = 4 * jnp.finfo(design.dtype).eps * numerics.matmul(jnp.abs(design), jnp.abs(self.nulls))
        room = numerics.matmul(jnp.abs(centred), self.span_errors)[:, None] + own_rounding
        return (jnp.abs(numerics.matmul(centred, self.nulls)) > room).any(axis=1)


def interval(
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    alpha: ArrayLike,
    *,
    penalty: ArrayLike = 0.0,
    where: ArrayLike | None = None,
    intercept: bool = False,
) -> Interval:
    """Intervals that each hold a new y with probability at least 1 - alpha, with no held-out data.

    The rows and the new point must be exchangeable. The interval has every y for which the new point, if
    it joined the fit, would have no extreme studentised residual. Let row i have the leverage $h_i$ and the
    residual $r_i$. A query has the leverage h, and the cross leverage $c_i$ with row i. With

        u_i = (r_i (1 + h)) / (sqrt((1 + h) (1 - h_i) + c_i^2) + c_i)

    the ends are the prediction plus the k-th smallest and the k-th largest $u_i$, where k is the whole
    part of $alpha (n + 1) / 2$. It is the whole line if k is 0, or if the query is outside the rows' span.

    Args:
        x: `(n, d)`.
        y: `(n,)`, or `(n, p)` for an interval for each column.
        x_new: `(..., d)`.
        alpha: The chance that an interval misses: 0.05 for 95% confidence.
        penalty: A ridge penalty, which must not depend on the data. To choose one, use `tune`. Its
            gradient needs it above 0.
        where: `(n,)`; marks the rows to use.
        intercept: Whether to add one, which is not penalised.

    Returns:
        An `Interval`. Its ends have an axis for the queries, then any for y's columns, then alpha's.

    Examples:
        >>> low, high = lal.least_squares.interval(jnp.ones((19, 1)), jnp.arange(19), [[1.0]], 0.2)
        >>> f"{low[0]:.2f} {high[0]:.2f}"
        '1.00 17.00'

    References:
        Vovk, Shen, Manokhin and Xie (2019), Nonparametric Predictive Distributions Based on Conformal
        Prediction. doi:10.1007/s10994-018-5755-8
    """
    problem = as_table_problem(x, y, where)
    penalty = inputs.as_scalar(as_penalties(penalty, "penalty"), "penalty").astype(problem.x.dtype)
    inputs.check_columns("x", x, "x_new", x_new, of_one_row=problem.x.shape[2] > 1)
    reference, trusted = _reference(problem, penalty, bool(intercept))
    warn_unless_trusted(trusted, problem, Call(x, bool(intercept), "raise the penalty"), penalty)
    return interval_for_user(reference, x_new, "x_new", alpha, trusted, by_column=problem.by_column)


@jax.jit(static_argnames="intercept")
def _reference(problem: Problem, penalty: jax.Array, intercept: bool) -> tuple[Reference, jax.Array]:
    def one(given: Problem) -> tuple[Reference, jax.Array]:
        problem = given.masked()
        fitted = project(problem, intercept, jnp.full(problem.x.shape[2], jnp.sqrt(penalty)))
        rounding = rounding_in(fitted, problem)
        reference = Reference.of(fitted, rounding, problem)
        coef = jnp.where(inputs.is_nonnegative(penalty), reference.coef, jnp.nan)
        return reference._replace(coef=coef), rounding.trusted

    return for_each_column(one, problem)


def rounding_in(fitted: Projection, problem: Problem) -> Rounding:
    costs = jnp.square(fitted.residuals[:, 0])
    trace = jnp.square(fitted.basis.vectors[: len(costs)]).sum()
    return rounding_of(problem, fitted.sizes, fitted.coef, costs, fitted.leverage_error(), trace)


def interval_for_user(
    reference: Reference, x: ArrayLike, name: str, alpha: ArrayLike, trusted: jax.Array, *, by_column: bool
) -> Interval:
    inputs.check_unbatched(reference.coef.ndim == 1 + by_column, "fits")
    queries, levels = inputs.as_floats(x, name), ranks.as_levels(alpha)
    d = reference.coef.shape[-1] - (reference.x_mean is not None)
    if queries.shape[-1:] != (d,):
        raise ValueError(f"{name} must end in the shape {(d,)}, as the fitted rows did; got {queries.shape}.")
    inputs.require_finite(queries, name, given=x)
    count = inputs.with_ndim(inputs.fetched(reference.n_compared).ravel()[0], len(levels.shape))
    k = ranks.limit_ranks(count, levels, candidates=2)
    k = k.astype(np.int32).ravel()
    low, high, is_outside = _ends(
        reference, queries.reshape(-1, d).astype(reference.coef.dtype), k, by_column
    )
    if inputs.is_concrete(low, high, is_outside, trusted, k) and np.all(trusted):  # otherwise that was told
        _warn_if_whole(low, high, is_outside, count, k, levels, name)
    shape = (*queries.shape[:-1], *reference.coef.shape[:-1], *levels.shape)
    return Interval(low.reshape(shape), high.reshape(shape))


@jax.jit(static_argnames="by_column")
def _ends(reference: Reference, queries: jax.Array, k: jax.Array, by_column: bool) -> tuple[jax.Array, ...]:
    ends = functools.partial(Reference.ends, queries=queries, k=k)
    if not by_column:
        return ends(reference)
    return tuple(jnp.moveaxis(x, 0, 1) for x in lax.map(ends, reference))


def _warn_if_whole(
    low: jax.Array,
    high: jax.Array,
    is_outside: jax.Array,
    count: AnyArray,
    k: AnyArray,
    levels: ranks.Levels,
    name: str,
) -> None:
    if np.size(k) and np.all(np.asarray(k) > np.asarray(count).item()):
        needed = int(np.ceil(2 / np.max(levels.alpha) - 1 - 1e-4))
        inputs.warn(
            f"Every interval is the whole line, for want of data: {np.asarray(count).item():,} rows are "
            f"compared with a query, and these levels need {needed:,}."
        )
    elif inputs.fetched(is_outside).any():
        outside = np.unique(np.nonzero(np.asarray(is_outside))[0])
        inputs.warn(
            f"{name} has rows outside the span of the fitted rows, as an unseen level is: {len(outside):,} "
            f"in all, and first row {outside[0]}. Their intervals are the whole line. A penalty above 0 "
            "makes them finite."
        )
    elif inputs.all_infinite(high) and inputs.all_infinite(-inputs.fetched(low)):
        inputs.warn(
            "Every interval is the whole line, because too many rows have a leverage within rounding of 1. "
            "That needs more rows, fewer columns or a larger penalty."
        )
