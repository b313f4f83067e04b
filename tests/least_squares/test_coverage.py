"""Tuned fits, dependent columns and intervals keep their coverage with heavy tails and rare levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import least_squares as ls
from tests.reference import binomial_room

ALPHAS, RUNS = np.array([0.1, 0.3]), 10_000
SHARES = np.array([0.5, 0.47, 0.01, 0.01, 0.01])


def draw(key):
    """59 rows and one more. The levels' effects are 100 times the noise."""
    x_key, level_key, y_key = jax.random.split(key, 3)
    numbers = jnp.exp(jax.random.normal(x_key, (60, 2))) * jnp.array([1, 1000])
    levels = jax.random.choice(level_key, 5, (60,), p=SHARES)
    y = numbers[:, 0] * (1 + jax.random.cauchy(y_key, (60,))) + 100 * levels
    return jnp.concatenate([numbers, jax.nn.one_hot(levels, 5)], axis=1), y


def by_limit(fit, x, y):
    limit = fit.limit(ALPHAS)
    return (y - fit.predict(x)) ** 2 <= limit, limit < jnp.inf


def by_interval(ends, y):
    return (ends.low <= y) & (y <= ends.high), ends.high - ends.low < jnp.inf


def tuned(key, x, y):
    fit = ls.tune(key, x[1:], y[1:], intercept=True)
    return jnp.stack(
        [jnp.stack(by_limit(fit, x[0], y[0])), jnp.stack(by_interval(fit.interval(x[0], ALPHAS), y[0]))]
    )


def dependent(key, x, y):
    return jnp.stack(by_limit(ls.fit(x[1:], y[1:], intercept=True), x[0], y[0]))[None]


def plain_interval(key, x, y):
    return jnp.stack(by_interval(ls.interval(x[1:], y[1:], x[0], ALPHAS, intercept=True), y[0]))[None]


@pytest.mark.guarantee
@pytest.mark.parametrize("method", [tuned, dependent, plain_interval])
def test_simulated_coverage(method):
    def trial(key):
        data_key, own_key = jax.random.split(key)
        return method(own_key, *draw(data_key))

    covered, finite = np.moveaxis(lal.monte_carlo(jax.random.key(0), trial, RUNS).mean, 1, 0)
    assert np.all(covered >= 1 - ALPHAS - binomial_room(ALPHAS, RUNS))
    assert np.all(finite[:, 1] > 0.95) and np.all(finite[:, 0] > 0.5) and np.all(covered[:, 1] < 0.85)
