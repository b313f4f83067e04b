"""Miscoverage a(k) and the rank k*, exactly, for concrete levels.

a(k) is the chance that at least k calibration losses lie below the future loss to be bounded, the i-th
smallest of m. For a fixed k that is a hypergeometric tail, or a binomial one when m is infinite. Either has
all its mass within O(sqrt(min(n, m))) terms, however large n is.
"""

from __future__ import annotations

import decimal
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import inputs
from lal_jax._core.ranks._levels import Scalar, typed_beta


class Future(NamedTuple):
    """How many future losses lie below and above the one to be bounded; for m = inf, their odds."""

    below: Any
    above: Any
    finite: Any


NEXT_LOSS = Future(0, 0, True)


def future_of(beta: Scalar, m: Scalar) -> Future:
    fraction = typed_beta(beta)
    if math.isinf(m):
        return Future(fraction.numerator, fraction.denominator - fraction.numerator, False)
    i = math.ceil(int(m) * fraction)
    return Future(i - 1, int(m) - i, True)


@functools.lru_cache(maxsize=1 << 16)
def rank(n: int, alpha: Fraction, future: Future) -> int:
    if future == NEXT_LOSS:
        return max(1, math.ceil((n + 1) * (1 - alpha)))
    return least(lambda k: meets(n, k, alpha, future), _guess_rank(n, float(alpha), future), 1, n + 1)


def meets(n: int, k: int, alpha: Fraction, future: Future) -> bool:
    """Whether a(k) <= alpha. Sixty digits settle what float64 cannot."""
    estimate = miscoverage(n, k, future)
    if abs(estimate - float(alpha)) > 1e-11 * float(alpha):
        return estimate < alpha
    with decimal.localcontext(decimal.Context(prec=60)):
        precise = _tail(n, k, future, precise=True)
    return Fraction(precise) <= alpha * (1 + Fraction(1, 10**45))


def miscoverage(n: int, k: int, future: Future) -> float:
    if future == NEXT_LOSS:
        return (n + 1 - k) / (n + 1)
    # Only rank n + 1 is certain, so underflow must not report zero.
    return 0.0 if k > n else max(float(_tail(n, k, future, precise=False)), np.finfo(float).tiny)


def miscoverages(n: int, future: Future) -> np.ndarray:
    """a(0), ..., a(n + 1), from the masses of eq. (5) of Hult et al."""
    if future == NEXT_LOSS:
        return np.arange(n + 1, -1, -1) / (n + 1)
    below, above, finite = future
    if not finite:
        below, above = below / (below + above), above / (below + above)
    mode = min(n, (n + 1) * future.below // (future.below + future.above))
    j = np.arange(n, dtype=float)
    masses = _masses((n - j) * (below + finite * (j + 1)), (j + 1) * (above + finite * (n - j)), mode)
    tails = np.cumsum(masses[::-1])[::-1]
    return np.append(np.maximum(tails / tails[0], np.finfo(float).tiny), 0.0)


def least(holds: Callable[[int], bool], guess: int, low: int, high: float = math.inf) -> int:
    """The least integer in [low, high] at which a monotone test holds. It is taken to hold at `high`."""
    fails, passes, step = low - 1, high, 1
    probe = int(min(max(guess, low), high - 1))
    while passes - fails > 1:
        if holds(probe):
            passes, probe = probe, probe - step
        else:
            fails, probe = probe, probe + step
        step *= 2
        if not fails < probe < passes:
            probe = (fails + int(passes)) // 2
    return int(passes)


def _masses(rising: np.ndarray, falling: np.ndarray, mode: int) -> np.ndarray:
    """Masses with p[j + 1] / p[j] = rising[j] / falling[j], multiplied outward so that none overflows."""
    with np.errstate(under="ignore"):
        left = np.cumprod((falling[:mode] / rising[:mode])[::-1])[::-1]
        return np.concatenate([left, [1], np.cumprod(rising[mode:] / falling[mode:])])


def _tail(n: int, k: int, future: Future, *, precise: bool) -> Any:
    below, above, finite = future
    m, drawn = below + above + 1, k + below
    inputs.check_size(min(n, m) if finite else n, "the smaller of n and m")
    if finite:
        first, last = max(0, drawn - m), min(n, drawn)
        mode = (drawn + 1) * (n + 1) // (n + m + 2)
        variance = n * m * drawn * (n + m - drawn) / (n + m) ** 3
    else:
        first, last = (0 if above else n), n
        mode = min(n, (n + 1) * below // (below + above))
        variance = n * below * above / (below + above) ** 2
    reach = int((16 if precise else 9) * math.sqrt(variance)) + 80
    if k <= max(first, mode - reach):
        return 1
    if k > min(last, mode + 5 * reach):
        return 0
    first, last = max(first, mode - reach), min(last, max(mode, k) + reach)
    number: Any = decimal.Decimal if precise else float
    x = np.array([number(j) for j in range(first, last)]) if precise else np.arange(first, last, dtype=float)
    if finite:
        rising, falling = (n - x) * (drawn - x), (x + 1) * (number(m - drawn + 1) + x)
    else:
        odds = number(below) / number(above) if precise else below / above
        rising, falling = (n - x) * odds, x + 1
    masses = _masses(rising, falling, mode - first)
    return masses[k - first :].sum() / number(masses.sum())


def _guess_rank(n: int, alpha: float, future: Future) -> int:
    """A start for the search: the quantile of a beta law with the right mean and variance."""
    from scipy.special import betainccinv

    below, above, finite = future
    total = below + above + 2 * finite
    share = (below + finite) / total
    weight = n * (total + 1) / (n + total) - 1 if finite else n - 1
    guess = betainccinv(weight * share, weight * (1 - share), alpha) if 0 < share < 1 < weight else 1.0
    return round(n * guess) + 1 if math.isfinite(guess) else n
