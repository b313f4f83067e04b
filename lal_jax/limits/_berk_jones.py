"""Lower bounds on all the order statistics of n uniforms at once, calibrated on the host.

Each bound is the same small quantile of its own Beta distribution (Berk and Jones). That quantile's level
is raised until the chance that any bound fails reaches alpha.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.special import betaincinv, gammaln

_ALL_RANKS = 10_000  # up to this n every rank gets its own bound
_EXACT = 100_000  # up to this n the level is calibrated exactly; beyond, by the union bound
_NEGLIGIBLE = 1e-17


@functools.lru_cache(maxsize=32)
def bounds(n: int, alpha: float, low: float, high: float) -> np.ndarray:
    """b with P(U_(i) >= b[i - 1] for all i) >= 1 - alpha. Each is a float32 that is 0 or in [low, high]."""
    ranks = _checked_ranks(n, low, high)

    def at(log_level: float) -> np.ndarray:
        quantiles = np.nan_to_num(betaincinv(ranks, n + 1 - ranks, math.exp(log_level)))
        narrow = quantiles.astype(np.float32)
        narrow = np.where(narrow > quantiles, np.nextafter(narrow, np.float32(0)), narrow).astype(float)
        return np.maximum.accumulate(np.where(narrow < low, 0, np.minimum(narrow, high)))

    safe = [math.log(alpha / max(len(ranks), 1))]

    @functools.cache
    def excess(log_level: float) -> float:
        failure = failure_probability(n, ranks, at(log_level)) + 1e-10  # room for the recursion's rounding
        if failure <= alpha:
            safe.append(log_level)
        return math.log(failure / alpha)

    if n <= _EXACT and excess(safe[0]) < 0 < excess(math.log(alpha)):
        from scipy.optimize import brentq  # slow to import

        root = brentq(excess, safe[0], math.log(alpha), xtol=1e-3)
        excess(root - 1e-3)
    result = np.zeros(n)
    result[ranks - 1] = at(max(safe))
    return np.maximum.accumulate(result)


def _checked_ranks(n: int, low: float, high: float) -> np.ndarray:
    first, last = max(1, min(n, int(n * low) - 1)), min(n, int(n * high + 10 * math.sqrt(n)) + 50)
    if n <= _ALL_RANKS:
        return np.arange(first, last + 1)
    # On the arcsine scale, equal steps are equal numbers of standard deviations.
    ends = np.arcsin(np.sqrt(np.array([first, last]) / n))
    count = max(2000, int(8 * math.sqrt(n)) * (n > _EXACT))
    return np.unique(np.rint(n * np.sin(np.linspace(ends[0], ends[1], count)) ** 2).astype(int))


def failure_probability(n: int, ranks: np.ndarray, levels: np.ndarray) -> float:
    """P(U_(rank) < level for some rank). Dropping negligible terms only raises it.

    The uniforms are a Poisson process of rate n, given that it has n points. `mass` is the distribution of
    the count so far, from `start` up, over the paths that have broken no bound.
    """
    log_factorials = gammaln(np.arange(1, n + 2))

    def poisson(counts: np.ndarray, mean: float) -> np.ndarray:
        return np.exp(counts * math.log(mean) - mean - log_factorials[counts])

    mass, start, position = np.ones(1), 0, 0.0
    for rank, level in zip(ranks.tolist(), levels.tolist(), strict=True):
        if level <= position:
            continue
        mean, position = n * (level - position), level
        reach = 9 * math.sqrt(mean) + 12
        arrivals = np.arange(max(0, int(mean - reach)), min(n, int(mean + reach)) + 1)
        start += int(arrivals[0])
        mass = np.convolve(mass, poisson(arrivals, mean))[: max(0, rank - start)]
        if not mass.size:
            return 1.0
        dropped = int(np.argmax(mass > _NEGLIGIBLE))
        mass, start = mass[dropped:], start + dropped
    rest = poisson(n - start - np.arange(len(mass)), n * (1 - position))
    return max(0.0, 1 - float(mass @ rest / poisson(np.array(n), n)))
