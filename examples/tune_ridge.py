"""Tune a ridge fit for house prices with no held-out data, and check the coverage at every penalty."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _datasets import load
from _report import options, save

arguments, key = options(__doc__), jax.random.key(0)
table = np.random.default_rng(0).permutation(load("california_housing").to_numpy(float))
x, price, N = jnp.asarray(table[:, :-1]), jnp.asarray(table[:, -1] / 1000), 300
penalties = np.logspace(-2, 4, 13)

fit = lal.least_squares.tune(key, x[:N], price[:N], penalties, intercept=True)
low, high = fit.interval(x[N:], 0.1)
held = np.mean((low <= price[N:]) & (price[N:] <= high))
print(
    f"Penalty {fit.penalty:.3g}: with 90% confidence, the next error is under ${fit.limit(0.1) ** 0.5:.0f}k."
)
print(f"Intervals are ${np.median(high - low):.0f}k wide, and hold {held:.1%} of the unseen prices.")


def covered(key, x, price):  # a new sample of districts, and one more
    rows = jax.random.choice(key, len(x), (N + 1,))
    path = lal.least_squares.ridge_path(x[rows[1:]], price[rows[1:]], penalties, intercept=True, tight=True)
    return (price[rows[0]] - path.predict(x[rows[0]])) ** 2 <= path.limit(0.1)


check = lal.check_coverage(key, covered, 20_000, x / fit.scales[:-1], price, target=0.9, tolerance=0.02)
print(f"Over {len(penalties)} penalties, coverage is {check.coverage.min():.1%} or more: {check.verdict}.")

lal.plot.coverage(check, x={"penalty": penalties})
save(arguments)
