"""Judge how far rounding may have moved the costs, and keep them on the safe side when it is too far."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import numerics, programs
from lal_jax.least_squares._problem import Problem

TOLERANCE = 1e-3
_FLUSHES = 64  # a margin loses at most so many times the least normal number to underflow
_MOST_ROUNDINGS = 4  # in units of eps: more roundings than these cancel


class Terms(NamedTuple):
    """The size of what a residual is the difference of."""

    usual: jax.Array
    by_row: jax.Array
    underflow: jax.Array  # the part of `usual` that stands for coefficients too small to keep their digits


class Sizes(NamedTuple):
    """The mean magnitudes of x's columns and of y, and each row's largest entry in those units."""

    x: jax.Array
    y: jax.Array
    relative: jax.Array  # (n, p)

    @staticmethod
    def of(problem: Problem) -> Sizes:
        (x_sizes, y_size), (n, p, d) = problem.sizes(), problem.x.shape
        rows, units = lax.stop_gradient(problem.x).reshape(n * p, d), jnp.where(x_sizes > 0, x_sizes, 1)[None]

        def largest(size: int) -> jax.Array:  # in blocks, since the CPU would copy all of x
            return programs.map_slices(lambda block: jnp.max(jnp.abs(block) / units, axis=1), rows, size)

        relative = programs.with_block_size(largest, programs.block_size(d), n * p)
        return Sizes(x_sizes, y_size, relative.reshape(n, p))

    def are_finite(self) -> jax.Array:
        """They are only if the data are."""
        return jnp.isfinite(self.x).all() & jnp.isfinite(self.y)

    def terms(self, coef: jax.Array, y: jax.Array) -> Terms:
        slopes, y = lax.stop_gradient((coef[: len(self.x)], y))
        root, info = math.sqrt(y.shape[1]), jnp.finfo(y.dtype)
        least_precise = jnp.where(self.y > 0, 2 * info.tiny / info.eps, 0)  # less loses digits to underflow
        fitted = jnp.sum(self.x * jnp.maximum(jnp.abs(slopes), least_precise))
        underflow = jnp.sum(self.x * jnp.maximum(least_precise - jnp.abs(slopes), 0))
        fitted = jnp.where(jnp.isfinite(coef).all(), fitted, jnp.inf)
        by_row = root * jnp.max(jnp.abs(y) + self.relative * fitted, axis=1) / 2
        return Terms(root * (self.y + fitted), by_row, root * underflow)


def summing_error(y: jax.Array) -> float:
    return float(jnp.finfo(y.dtype).eps) * (16 + y.size**0.5)


def is_below(leverage: jax.Array, bound: float, error: jax.Array, y: jax.Array) -> jax.Array:
    """The theorems' inequalities are strict, so a leverage within its relative error of the bound fails."""
    return leverage * (1 + 4 * lax.stop_gradient(error) + summing_error(y)) < bound


class Margins(NamedTuple):
    """A row's margin is at most `gain` times its cost, but for a penalty's part.

    Near the bound on the leverage the gain has no limit, and it magnifies rounding too.
    """

    values: jax.Array
    gain: jax.Array | float


def modified_gain(leverage: jax.Array) -> jax.Array:
    """h f(h) for eq. (3)."""
    return 6 * leverage / (1 - leverage)


def tight_constant(leverage: jax.Array) -> jax.Array:
    """c in eq. (15), as `_fit` writes it."""
    return 3 + 2 * leverage / (1 - leverage)


def tight_gain(leverage: jax.Array) -> jax.Array:
    """h f(h) for eq. (15)."""
    c = tight_constant(leverage)
    return leverage * (2 * c + 3 + c * leverage) / (2 - leverage * (3 + c * leverage))


class Rounding(NamedTuple):
    residual: jax.Array  # the absolute error of each residual
    leverage: jax.Array  # the relative error of a leverage
    trusted: jax.Array
    in_arithmetic: jax.Array  # the share of `residual` that is not for underflow
    fitted: jax.Array | float = 0.0  # the absolute error of a fitted value whose leverage is 1

    def in_xla(self, residuals: jax.Array, summand: jax.Array, roundings: float = math.inf) -> Rounding:
        """The CPU kernel solves in float64. XLA solves in the data's precision, which takes more room.

        Args:
            summand: The size of the residuals that the solve's long sums add up, with weights of length 1.
            roundings: The most that a residual's own arithmetic can lose, in units of eps.
        """
        in_sums = jnp.finfo(residuals.dtype).eps / 2 * math.sqrt(residuals.size)
        fitted = (self.leverage + in_sums) * lax.stop_gradient(summand)
        further = (min(roundings, _MOST_ROUNDINGS) - 1) * self.in_arithmetic
        times = 1 + jnp.where(self.trusted, further, 0)  # an untrusted fit has that room already
        leverage = self.leverage + summing_error(residuals)
        return self._replace(residual=times * self.residual, leverage=leverage, fitted=fitted)

    def widen(self, costs: jax.Array, margins: Margins) -> jax.Array:
        """costs + margins, raised by what rounding may have taken off: more, if they are not trusted."""
        info, total = jnp.finfo(costs.dtype), costs + margins.values
        gain = lax.stop_gradient(margins.gain)
        root = jnp.sqrt(lax.stop_gradient(total))
        root_error = (self.residual + self.fitted * jnp.sqrt(gain)) * jnp.sqrt(1 + gain)
        is_exact = self.trusted & (self.residual == 0)  # as when y is all zeros
        extra = root_error * (2 * root + root_error) + jnp.where(is_exact, 0, _FLUSHES * info.tiny)
        extra += self.leverage * jnp.where(self.trusted, 2 * margins.values, 16 * (total + extra))
        extra += (self.leverage + 2 * info.eps) * gain * margins.values
        in_range = (total < jnp.inf) & (extra < jnp.inf)
        return jnp.where(in_range, (total + lax.stop_gradient(extra)) * (1 + 4 * info.eps), jnp.inf)


def penalised_summand(residuals: jax.Array, count: jax.Array, shrinkage: jax.Array) -> jax.Array:
    """A usual residual, and the length by which the penalty moves the fitted values."""
    length = numerics.euclidean_norm(lax.stop_gradient(residuals).ravel(), 0)
    return length / jnp.sqrt(jnp.maximum(count, 1)) + shrinkage


def rounding_of(
    problem: Problem,
    sizes: Sizes,
    coef: jax.Array,
    costs: jax.Array,
    leverage_error: jax.Array,
    trace: jax.Array,
    drift: jax.Array | float = 0.0,
) -> Rounding:
    """Of one fit, whose masked rows have cost 0.

    Args:
        trace: Of the hat matrix. Without a penalty it is the rank.
        drift: What the decomposition's own rounding adds to a residual's terms.
    """
    costs, leverage_error, trace, drift = lax.stop_gradient((costs, leverage_error, trace, drift))
    count, terms = problem.n_used(), sizes.terms(coef, problem.y)
    terms = terms._replace(usual=terms.usual + drift)
    mean_leverage = trace.astype(count.dtype) / (count * problem.y.shape[1])
    info = jnp.finfo(costs.dtype)
    error = info.eps / 2 * terms.usual
    underflow = jnp.where(terms.usual > 0, _FLUSHES * info.tiny / TOLERANCE, 0)
    is_precise = costs >= jnp.maximum(jnp.square(2 * error / TOLERANCE), underflow)
    # One sum serves both tests: a cost that is out of range makes it NaN.
    precise_rows = jnp.sum(jnp.where(costs < jnp.inf, is_precise.astype(costs.dtype), jnp.nan))
    trusted = (2 * precise_rows >= count) & (4 * leverage_error * jnp.sqrt(mean_leverage) <= TOLERANCE)
    errors = jnp.maximum(info.eps * terms.by_row, jnp.where(trusted, 1, 8) * error)
    in_arithmetic = 1 - terms.underflow / jnp.maximum(terms.usual, info.tiny)
    return Rounding(errors, leverage_error, trusted, in_arithmetic)
