"""Independent answers and tolerances that several test modules share."""

import math
from fractions import Fraction

import numpy as np
from scipy import stats


def exact_miscoverage(n, k, beta, m):
    """Eq. (4) of Hult et al. and its limit for m = inf, in rational arithmetic."""
    if m == math.inf:
        return sum((math.comb(n, j) * beta**j * (1 - beta) ** (n - j) for j in range(k, n + 1)), Fraction(0))
    i = math.ceil(m * beta)
    ways = sum(math.comb(n - j + m - i, n - j) * math.comb(j + i - 1, j) for j in range(k, n + 1))
    return Fraction(ways, math.comb(n + m, m))


def exact_rank(n, alpha, beta=Fraction(1), m=1):
    return next(k for k in range(1, n + 2) if exact_miscoverage(n, k, beta, m) <= alpha)


def scipy_miscoverage(n, k, beta, m):
    if k > n:
        return 0.0
    if m == math.inf:
        return stats.binom.sf(k - 1, n, beta)
    return stats.hypergeom.sf(k - 1, n + m, n, k + math.ceil(m * Fraction(str(beta))) - 1)


def binomial_room(probability, runs):
    """Four standard errors: a correct method lands outside about once in 16,000 checks."""
    probability = np.asarray(probability, float)
    return 4 * np.sqrt(probability * (1 - probability) / runs)
