import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import lal_jax as lal
from lal_jax import online
from lal_jax.online import _boundaries

X = np.tile([0.1, 0, 0.3, 0.2, 0, 0.6, 0.1, 0.05, 0.4, 0.15], 3)


def most_failures(alpha, runs=10_000):
    return stats.binom.ppf(0.999, runs, alpha) / runs


def test_reference_ranks():
    ranks = np.asarray(online.limit_sequence(np.arange(1, 10_001), 0.05, beta=0.9))
    assert ranks[[49, 99, 999, 9999]].tolist() == [50, 98, 928, 9101]
    assert np.isfinite(ranks).argmax() + 1 == 44
    assert _boundaries.binomial_log_mixture(97, 100, 0.05, 0.9, 100) == pytest.approx(2.910409403, abs=1e-9)


def test_the_exact_chance_of_a_crossing():
    ranks, alive = _boundaries.sequence_ranks(3000, 0.05, 0.9, 100), np.ones(1)
    for k in ranks[1:]:
        alive = np.convolve(alive, [0.1, 0.9])[:k]
    assert 1 - alive.sum() == pytest.approx(0.042893, abs=1e-6)


@settings(max_examples=15)
@given(
    st.sampled_from([1, 2, 7, 300, 40_000]),
    st.sampled_from([1e-9, 0.01, 0.3, 0.95]),
    st.sampled_from([0.001, 0.5, 0.9, 0.9999]),
    st.sampled_from([1, 100, 1e6]),
)
def test_each_rank_is_the_least_with_enough_evidence(n, alpha, beta, tuned_for):
    k, t = _boundaries.sequence_ranks(n, alpha, beta, tuned_for)[1:], np.arange(1, n + 1)
    evidence = functools.partial(
        _boundaries.binomial_log_mixture, alpha=alpha, beta=beta, tuned_for=tuned_for
    )
    assert (evidence(k[k <= t], t[k <= t]) >= -math.log(alpha)).all()
    assert (evidence(k - 1, t) < -math.log(alpha)).all()


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_limits_are_order_statistics_of_each_prefix(seed):
    rng = np.random.default_rng(seed)
    losses, where = rng.choice([-np.inf, -1, -0.0, 0, 1, 2, 3, 4, 5, np.inf], 64), rng.random(64) < 0.8
    limits = online.limit_sequence(np.where(where, losses, np.nan), 0.2, beta=0.4, where=where)
    ranks = _boundaries.sequence_ranks(64, 0.2, 0.4, 100)
    seen = [np.append(np.sort(losses[: t + 1][where[: t + 1]]), np.inf) for t in range(64)]
    np.testing.assert_array_equal(limits, [x[ranks[len(x) - 1] - 1] for x in seen])


@pytest.mark.guarantee
def test_the_sequence_holds_at_all_times_where_the_plain_limit_does_not():
    losses = np.random.default_rng(0).random((10_000, 400), np.float32)
    failed = (np.asarray(online.limit_sequence(losses, 0.05, beta=0.9)) < 0.9).any(axis=1).mean()
    plain = np.cumsum(losses < 0.9, axis=1) >= lal.rank(np.arange(1, 401), 0.05, beta=0.9, m=math.inf)
    assert 0.01 < failed <= most_failures(0.05) < 0.15 < plain.any(axis=1).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected", "room"),
    [
        ({}, 0.341001129, 5e-5),  # we interpolate between candidate means
        ({"method": "bernstein"}, 0.414544252, 2e-6),
        ({"method": "drifting", "tuned_for": 10}, 0.412305152, 2e-6),
    ],
)
def test_reference_bounds_on_a_mean(options, expected, room):
    assert 0 <= online.mean_sequence(X, 0.05, upper=1, **options)[-1] - expected <= room
    rescaled = online.mean_sequence(10 * X - 3, 0.05, lower=-3, upper=7, **options)[-1]
    assert 0 <= (rescaled + 3) / 10 - expected <= room


def test_the_gamma_boundary_in_float32():
    def log_integral(a, s):
        return math.log(special.gammainc(a, a + s)) + special.gammaln(a) - a * math.log(a + s) + a + s

    area = integrate.quad(lambda u: u**2 * math.exp(5 * (1 - u)), 0, 1)[0]
    assert log_integral(3, 2) == pytest.approx(math.log(area))
    boundary = jax.jit(_boundaries.gamma_boundary)
    assert boundary(10.0, _boundaries.mixture_width(10, 0.05), 0.05) == pytest.approx(11.549351556, rel=2e-6)
    for variance in (0.0, 0.3, 7.0, 20.0, 1e3, 2e6):
        for width, alpha in ((0.01, 0.05), (1.5, 1e-8), (1.5, 0.9), (1e4, 0.05)):
            goal = log_integral(width, 0) - math.log(alpha)
            exact = optimize.brentq(
                lambda s, a=variance + width, goal=goal: log_integral(a, s) - goal, 0, 1e6
            )
            assert boundary(variance, width, alpha) == pytest.approx(exact, rel=1e-4)


@pytest.mark.guarantee
@pytest.mark.parametrize("method", ["betting", "bernstein", "drifting"])
def test_mean_bounds_hold_at_all_times_where_the_plain_one_does_not(method):
    errors, t = np.random.default_rng(0).random((10_000, 200)) < 0.3, np.arange(1, 201)
    failed = (np.asarray(online.mean_sequence(errors, 0.1, upper=1, method=method)) < 0.3).any(axis=1).mean()
    plain = np.cumsum(errors, axis=1) < stats.binom.ppf(0.1, t, 0.3)  # Clopper and Pearson's bound is below
    assert 0.005 < failed <= most_failures(0.1) < 0.3 < plain.any(axis=1).mean()


@pytest.mark.guarantee
def test_the_drifting_bound_follows_a_mean_that_moves():
    means = np.linspace(0.05, 0.8, 500)
    errors = np.random.default_rng(0).random((10_000, 500)) < means
    bounds = online.mean_sequence(errors, 0.1, upper=1, method="drifting")
    assert (bounds < np.cumsum(means) / np.arange(1, 501)).any(axis=1).mean() <= most_failures(0.1)


def test_useless_or_wrong_calls_say_why():
    with pytest.warns(lal.UsageWarning, match="n >= 44"):
        online.limit_sequence(X, 0.05, beta=0.9)
    with pytest.warns(lal.UsageWarning, match="tuned_for has no effect"):
        online.mean_sequence(X, 0.05, upper=1, tuned_for=10)
    with pytest.raises(ValueError, match="between lower and upper"):
        online.mean_sequence(X, 0.05, upper=0.5)
    with pytest.raises(ValueError, match="beta"):
        online.limit_sequence(X, 0.05, beta=1)
    with pytest.raises(TypeError, match="Close over"):
        jax.jit(lambda alpha: online.limit_sequence(X, alpha, beta=0.5))(0.1)
    beyond = jax.jit(lambda x: online.mean_sequence(x, 0.05, upper=0.5))(X)
    assert jnp.isnan(beyond).tolist() == [False] * 5 + [True] * 25
