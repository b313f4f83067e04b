"""Mixtures of likelihood ratios. The chance that one ever reaches 1 / alpha is at most alpha (Ville)."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from lal_jax._core import numerics, programs

_SHIFT = 16  # to where Temme's expansion holds


def mixture_width(tuned_for: Any, alpha: Any) -> Any:
    """The width that makes a boundary tightest near `tuned_for` (Howard et al., 2021)."""
    xp = programs.array_module(tuned_for, alpha)
    h = -2 * xp.log(2 * xp.minimum(alpha, 0.45))
    return tuned_for / (h + xp.log1p(h))


def binomial_log_mixture(
    k: np.ndarray | int, t: np.ndarray | int, alpha: float, beta: float, tuned_for: float
) -> Any:
    """The log evidence that a value with k of t losses at or below it lies above the beta-quantile."""
    from scipy.special import betainc, betaln  # slow to import

    def log_integral(a: Any, b: Any) -> Any:
        return betaln(a, b) + np.log(betainc(b, a, 1 - beta))

    weight = max(mixture_width(tuned_for, alpha) - 1, 0.001)
    a, b = weight * beta, weight * (1 - beta)
    likelihood = k * math.log(beta) + (t - k) * math.log1p(-beta)
    return log_integral(a + k, b + (t - k)) - log_integral(a, b) - likelihood


@functools.lru_cache(maxsize=8)
def sequence_ranks(n: int, alpha: float, beta: float, tuned_for: float) -> np.ndarray:
    """For t from 0 to n, the least k whose evidence reaches 1 / alpha, or t + 1 if there is none.

    The log evidence is convex in (k, t), so the real root in k is concave in t. Between two knots it lies
    above their chord and below the extension of the chord before. Only where those leave k open is it tested.
    """

    def is_enough(k: np.ndarray, t: np.ndarray) -> np.ndarray:
        return binomial_log_mixture(k, t, alpha, beta, tuned_for) >= -math.log(alpha)

    knots = np.unique(np.r_[1, 2, np.rint(np.linspace(1, (n + 2) ** 0.25, int(64 * n**0.25)) ** 4)])
    low, high = beta * knots, knots + max(mixture_width(tuned_for, alpha) - 1, 0.001) * (1 - beta)
    with np.errstate(invalid="ignore"):  # the evidence has a pole at the upper end
        for _ in range(44):
            short = binomial_log_mixture(
                middle := (low + high) / 2, knots, alpha, beta, tuned_for
            ) < -math.log(alpha)
            low, high = np.where(short, middle, low), np.where(short, high, middle)

    t, slopes = np.arange(1, n + 1), np.diff(high) / np.diff(knots)
    cell, chord = np.searchsorted(knots, t, "right") - 1, np.interp(t, knots, high)
    extension = high[cell] + slopes[np.maximum(cell - 1, 0)] * (t - knots[cell])
    room = 1e-4 + 1e-10 * t
    k, most = (np.clip(np.ceil(x), 1, t + 1) for x in (chord - room, extension + room))
    undecided = np.flatnonzero(k < most)
    while undecided.size:
        undecided = undecided[~is_enough(k[undecided], t[undecided])]
        k[undecided] += 1
        undecided = undecided[k[undecided] < most[undecided]]
    return np.r_[1, k].astype(np.int32)


def gamma_log_mixture(excess: jax.Array, variance: jax.Array, width: jax.Array) -> jax.Array:
    """The log evidence that a sum of bounded terms exceeds its expectation, for an `excess` >= 0."""
    return _log_gamma_integral(variance + width, excess) - _log_gamma_integral(width, jnp.zeros_like(width))


def gamma_boundary(variance: jax.Array, width: jax.Array, alpha: jax.Array) -> jax.Array:
    """The excess whose evidence is 1 / alpha. Newton's method nears it from above, which is the safe side."""
    a, goal = variance + width, _log_gamma_integral(width, jnp.zeros_like(width)) - jnp.log(alpha)

    def refine(_: int, s: jax.Array) -> jax.Array:
        value = _log_gamma_integral(a, s)
        return s - (value - goal) * (a + s) / (s + jnp.exp(-value))

    most = jnp.maximum(goal + jnp.log(a) / 2, 1)  # the value is at least a (x - log(1 + x)) - log(a) / 2
    return lax.fori_loop(0, 6, refine, jnp.sqrt(2 * a * most) + most)


def _log_gamma_integral(a: jax.Array, s: jax.Array) -> jax.Array:
    """log(gamma(a, z) e^z / z^a) at z = a + s, in a form that keeps its digits for large a."""
    stirling = jnp.where(
        a < 8,
        gammaln(a) - (a - 0.5) * jnp.log(a) + a - math.log(2 * math.pi) / 2,
        (1 / 12 - (1 / 360 - 1 / (1260 * a * a)) / (a * a)) / a,
    )
    whole = (
        a * numerics.log1p_shortfall(s / a) + jnp.log(2 * math.pi / a) / 2 + stirling
    )  # with Gamma(a) for gamma
    term, share = jnp.exp(-whole) / a, numerics.gamma_share(a + _SHIFT, s - _SHIFT)
    for i in range(1, _SHIFT + 1):
        term, share = term * (a + s) / (a + i), share + term
    return whole + jnp.log(share)
