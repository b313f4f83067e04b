"""Eqs. (3) and (15) when each row has a share of a fixed quadratic penalty; docs/methods.md has the proof.

Point i pulls on the coefficients with g = pull - x_i' r_i. In coordinates that make X'X and the penalty
diagonal, its margin is made of forms g' (D - x_i' x_i)^-1 g with a diagonal D. Woodbury's identity solves
those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import numerics
from lal_jax.least_squares import _small_matrices as blocks
from lal_jax.least_squares._rounding import Margins, is_below, modified_gain, tight_constant, tight_gain

_MOST_STEPS = 30


class Points(NamedTuple):
    """One penalty's problem, in those coordinates. All but `rotated` and `residuals` are (k,) or numbers."""

    rotated: jax.Array  # (n, p, k)
    residuals: jax.Array
    whole: jax.Array  # the inverse of X'X plus the penalty
    shares: jax.Array  # the leverages of one row's share of the penalty
    floor: jax.Array  # the largest of those, or 1 / n if the columns are dependent
    pull: jax.Array  # half the slope of that share, at the fit
    error: jax.Array  # the relative error of a leverage

    def is_below(self, leverage: jax.Array, bound: float) -> jax.Array:
        return is_below(leverage, bound, self.error, self.residuals)

    def hat(self, weights: jax.Array) -> jax.Array:
        """x_i diag(weights) x_i', for weights (k,) or (n, k)."""
        if self.rotated.shape[1] > 1:
            return numerics.matmul(self.rotated * weights.reshape(-1, 1, weights.shape[-1]), self.rotated.mT)
        squares = jnp.square(self.rotated[:, 0])
        if weights.ndim == 1:  # one matrix product then serves a whole block of penalties
            return numerics.matmul(weights, squares.T)[:, None, None]
        return jnp.sum(weights * squares, axis=1)[:, None, None]

    def form(self, weights: jax.Array, usable: jax.Array) -> jax.Array:
        """g' (diag(1 / weights) - x_i' x_i)^-1 g, where that is `usable`."""
        (n, p, _), h = self.rotated.shape, jnp.where(usable[:, None, None], self.hat(weights), 0)
        if weights.ndim == 1:
            pulled = weights * self.pull
            cross = numerics.matmul(pulled, self.rotated.reshape(n * p, -1).T).reshape(n, p)
        else:
            pulled = weights * self.pull[None]
            cross = jnp.sum(pulled[:, None] * self.rotated, axis=2)
        gap = self.residuals - cross
        magnified = blocks.solve(blocks.identity_like(h) - h, blocks.apply(h, gap))
        rows = gap * magnified - cross * (self.residuals + gap)
        return numerics.matmul(pulled, self.pull) + rows.sum(axis=1)


def modified_margins(points: Points) -> Margins:
    """Eq. (3): 6 g' (G - x_i' x_i)^-1 g, where G lacks one share. Its test takes 7 shares away."""
    has_room = points.is_below(points.floor, 1 / 7)
    shares = jnp.where(has_room, points.shares, 0)
    leverage = blocks.largest_eigenvalue(points.hat(lax.stop_gradient(points.whole / (1 - 7 * shares))))
    finite = has_room & points.is_below(leverage, 1 / 7)
    values = jnp.where(finite, 6 * points.form(points.whole / (1 - shares), finite), jnp.inf)
    return as_margins(values, modified_gain(jnp.where(finite, leverage, 0)))


def tight_margins(points: Points) -> Margins:
    """Eq. (15). Its f(h), which `_fit` gives, is split into partial fractions, and each is one form."""
    leverage = points.floor + _leverage_above_floor(points)
    finite = points.is_below(leverage, math.sqrt(2) - 1)
    leverage = jnp.where(finite, leverage, 0)
    c = tight_constant(leverage)
    gap = jnp.sqrt(9 + 8 * c)

    def fraction(root: jax.Array) -> jax.Array:
        weights = points.whole[None] / (root[:, None] - jnp.where(finite[:, None], points.shares[None], 0))
        return (2 * c + 3 + c * root) / gap * points.form(weights, finite)

    values = jnp.where(finite, fraction((gap - 3) / (2 * c)) - fraction(-(gap + 3) / (2 * c)), jnp.inf)
    return as_margins(values, tight_gain(leverage))


def as_margins(computed: jax.Array, gain: jax.Array | float) -> Margins:
    """Rounding may take a margin below 0, and overflow make it NaN."""
    return Margins(jnp.where(jnp.isnan(computed), jnp.inf, jnp.maximum(computed, 0)), gain)


def _leverage_above_floor(points: Points) -> jax.Array:
    """The largest eigenvalue of a diagonal plus a low-rank matrix, less the floor: the root of t = image(t).

    For scalar y, t - image(t) is convex, so Newton's steps from above stay above it, on the safe side.
    """
    fixed, info = lax.stop_gradient(points), jnp.finfo(points.whole.dtype)
    plain = blocks.largest_eigenvalue(fixed.hat(fixed.whole)) + _above_zero(fixed)

    def is_moving(state: tuple[int, jax.Array, jax.Array]) -> jax.Array:
        steps, _, error = state
        return (steps < _MOST_STEPS) & (error > info.eps**0.5 / 16)

    def advance(state: tuple[int, jax.Array, jax.Array]) -> tuple[int, jax.Array, jax.Array]:
        steps, t, _ = state
        after = _newton_step(fixed, t, plain)
        error = jnp.square(after - t) / after  # about the most that such a step leaves
        return steps + 1, after, jnp.nanmax(error)

    near = lax.while_loop(is_moving, advance, (0, plain, jnp.ones_like(plain[0])))[1]
    return _newton_step(points, near, plain)  # this one carries the gradient


def _newton_step(points: Points, t: jax.Array, plain: jax.Array) -> jax.Array:
    depths = jnp.maximum(points.floor - points.shares, 0)[None]

    def image(t: jax.Array) -> jax.Array:
        return blocks.largest_eigenvalue(points.hat(points.whole[None] * t[:, None] / (t[:, None] + depths)))

    value, slope = jax.jvp(image, (t,), (jnp.ones_like(t),))
    t = jnp.maximum(t - (t - value) / lax.stop_gradient(jnp.maximum(1 - slope, 1e-3)), _above_zero(points))
    if points.rotated.shape[1] == 1:
        return t
    # With more outputs a step may fall short. The slope of t / image(t) is at least 1 / plain.
    shortfall = jnp.maximum(1 - t / jnp.maximum(image(t), _above_zero(points)), 0)
    return t + lax.stop_gradient(plain * shortfall)


def _above_zero(points: Points) -> float:
    return float(jnp.finfo(points.whole.dtype).tiny) ** 0.25
