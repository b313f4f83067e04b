import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lal_jax as lal
from lal_jax import scores as s
from tests import needs

sr = needs.optional("scoringrules")

MIXTURE = 0.3, [0, -2.9, 0.9], [0.5, 1.4, 0.7]
ENSEMBLE = np.float32(1e7 + 2), np.float32(1e7 + np.array([1, 3, 6]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "expected"),
    [
        (lambda: s.log_normal(0, 0.1, 0.1), -0.8836466),
        (lambda: s.crps_normal_mixture(*MIXTURE), 0.4510451),
        (lambda: s.log_normal_mixture(*MIXTURE), 1.019742),
        (lambda: s.log_negative_binomial(2, 7, 0.8), 1.448676),
        (lambda: s.crps_normal(1, 0, 0), 1),
        (lambda: s.log_normal(15, 0, 1), 113.418939),
        (lambda: s.log_normal_mixture(40, [0, 0], [1, 0]), 800.918939 + np.log(2)),
        (lambda: s.crps_ensemble(*ENSEMBLE), 8 / 9),
        (lambda: s.crps_ensemble(*ENSEMBLE, fair=True), 1 / 3),
        (lambda: s.crps_ensemble(1e12 + 2, 1e12 + np.array([1, 3, 6])), 8 / 9),
        (lambda: s.crps_ensemble([1e12 + 2] * 2, 1e12 + np.array([1, 3, 6]))[1], 8 / 9),
        (lambda: s.squared_error(1e12 + 0.5, 1e12), 0.25),
        (lambda: s.absolute_error(jnp.array(2**24 + 1), jnp.array(2**24)), 1),
        (lambda: s.crps_ensemble([1e9 + 2, 0, 1], 1e9 + np.array([[1, 3, 6]]))[0], 8 / 9),
        (lambda: s.log_negative_binomial(3, 1e9, 1 - 3e-9), 1.495923),
        (lambda: s.misclassification(0, jnp.full(1024, 1 / 1024, jnp.bfloat16)), 1023 / 1024),
        (lambda: s.overshoot(1, 3) + 10 * s.undershoot(1, 3), 2),
        (lambda: s.misclassification(1, [0.2, 0.7, 0.1]), 0.3),
        (lambda: s.brier_categorical(1, [0.2, 0.7, 0.1]), 0.14),
        (lambda: s.dawid_sebastiani(3, 1, 2), 1 + np.log(4)),
        (lambda: s.log_categorical(0, [-np.inf, 0]), np.inf),
        (lambda: s.log_binary(True, -200), 200),
        (lambda: s.log_normal(1, 0, 0), np.inf),
        (lambda: s.log_poisson(1, 0), np.inf),
        (lambda: s.interval(0, -np.inf, np.inf, 0.1), np.inf),
    ],
)
def test_known_values(score, expected):
    assert float(score()) == pytest.approx(expected, rel=2e-6)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_agrees_with_scoringrules_and_scipy(seed):
    rng = np.random.default_rng(seed)
    y, mean = rng.normal(size=(2, 30)) * 3
    sd, p, counts, labels = (
        rng.uniform(0.5, 3, 30),
        rng.uniform(0.05, 0.95, 30),
        rng.poisson(6, 30),
        rng.integers(0, 4, 30),
    )
    many, sds, weights = rng.normal(size=(30, 4)), rng.uniform(1, 2, (30, 4)), rng.dirichlet(np.ones(4), 30)
    covariance = np.cov(rng.normal(size=(4, 12)))
    pairs = [
        (s.crps_normal(y, mean, sd), sr.crps_normal(y, mean, sd)),
        (s.log_normal(y, mean, sd), -stats.norm.logpdf(y, mean, sd)),
        (s.crps_normal_mixture(y, many, sds, weights), sr.crps_mixnorm(y, many, sds, weights)),
        (
            s.log_normal_mixture(y, many, sds, weights),
            -np.log((weights * stats.norm.pdf(y[:, None], many, sds)).sum(1)),
        ),
        (s.crps_ensemble(y, many), sr.crps_ensemble(y, many, estimator="nrg")),
        (s.crps_ensemble(y, many, fair=True), sr.crps_ensemble(y, many, estimator="fair")),
        (s.pinball(y, mean, 0.3), sr.quantile_score(y, mean, 0.3)),
        (s.interval(y, mean, mean + sd, 0.2), sr.interval_score(y, mean, mean + sd, 0.2)),
        (s.brier(y > 0, p), sr.brier_score(1.0 * (y > 0), p)),
        (s.log_binary(y > 0, mean), -stats.bernoulli.logpmf(y > 0, special.expit(mean))),
        (s.log_categorical(labels, many), -special.log_softmax(many, axis=1)[np.arange(30), labels]),
        (s.log_poisson(counts, 3 * sd), -stats.poisson.logpmf(counts, 3 * sd)),
        (s.log_negative_binomial(counts, sd, p), -stats.nbinom.logpmf(counts, sd, p)),
        (
            s.log_multivariate_normal(many, mean[:4], covariance),
            -stats.multivariate_normal(mean[:4], covariance).logpdf(many),
        ),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=2e-6)


def test_large_counts_keep_their_digits():
    y = np.array([0, 5, 6, 1000, 999_000, 1_001_500, 3_000_000])
    np.testing.assert_allclose(s.log_poisson(y, 1e6), -stats.poisson.logpmf(y, 1e6), rtol=1e-5)
    np.testing.assert_allclose(
        s.log_negative_binomial(y, 1e6, 0.5), -stats.nbinom.logpmf(y, 1e6, 0.5), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        lambda x: s.crps_normal(1, x, x),
        lambda x: s.crps_normal(0, x, x),
        lambda x: s.log_normal(1, x, x),
        lambda x: s.crps_normal_mixture(1, jnp.stack([x, x]), jnp.stack([x, x])),
        lambda x: s.log_normal_mixture(50, jnp.stack([x, x]), jnp.stack([x, x + 1]), jnp.stack([x, x + 1])),
        lambda x: s.log_poisson(0, x),
        lambda x: s.log_negative_binomial(0, 2, 1 - x),
        lambda x: s.log_categorical(0, jnp.stack([x, x - jnp.inf])),
        lambda x: s.crps_ensemble(0, jnp.stack([x, x])),
    ],
)
def test_gradients_are_finite_at_the_edges(score):
    assert np.isfinite(jax.jit(jax.grad(score))(0.0))


RNG = np.random.default_rng(0)
NORMAL, COUNTS, COIN = (
    RNG.normal(size=100_000),
    RNG.poisson(3, 100_000),
    (RNG.random(100_000) < 0.3).astype(int),
)
MIXED, OVERDISPERSED = NORMAL + 3 * COIN, RNG.negative_binomial(2, 0.4, 100_000)
MEMBERS = RNG.normal(size=(100_000, 3))
# Each forecast is the true distribution at t = 1.
PROPER = {
    "squared_error": lambda t: (NORMAL, t - 1),
    "absolute_error": lambda t: (NORMAL, t - 1),
    "pinball": lambda t: (NORMAL, t * stats.norm.ppf(0.9), 0.9),
    "interval": lambda t: (NORMAL, -1.96 * t, 1.96 * t, 0.05),
    **dict.fromkeys(["dawid_sebastiani", "log_normal", "crps_normal"], lambda t: (NORMAL, 0, t)),
    **dict.fromkeys(
        ["log_normal_mixture", "crps_normal_mixture"], lambda t: (MIXED, [0, 3], [1, 1], [0.7, 0.3 * t])
    ),
    "log_multivariate_normal": lambda t: (MEMBERS, np.zeros(3), t * np.eye(3)),
    "log_poisson": lambda t: (COUNTS, 3 * t),
    "log_negative_binomial": lambda t: (OVERDISPERSED, 2 * t, 0.4),
    "brier": lambda t: (COIN, 0.3 * t),
    "brier_categorical": lambda t: (COIN, [1 - 0.3 * t, 0.3 * t]),
    "log_binary": lambda t: (COIN, special.logit(0.3 * t)),
    "log_categorical": lambda t: (COIN, np.log([0.7, 0.3 * t])),
    "crps_ensemble": lambda t: (NORMAL, t * MEMBERS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROPER)
def test_the_true_distribution_scores_best(name):
    def score(t):
        return getattr(s, name)(*PROPER[name](t), **({"fair": True} if name == "crps_ensemble" else {}))

    for t in (0.75, 1.3):
        gap = s.difference(score(t), score(1.0))
        assert gap.mean > 4 * gap.standard_error


def test_means_and_paired_differences():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 50))
    np.testing.assert_allclose(s.mean(a), [a.mean(axis=1), stats.sem(a, axis=1)], atol=1e-6)
    gap = s.difference(1e9 + a[0], 1e9 + b[0])
    assert float(gap.mean / gap.standard_error) == pytest.approx(
        stats.ttest_rel(a[0], b[0]).statistic, rel=1e-4
    )
    assert s.mean([1.0, np.nan], where=[True, False]) == (1, np.inf) and s.mean([1, np.inf]) == (
        np.inf,
        np.inf,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.squared_error(np.ones(3), np.ones((3, 1))), r"y \(3,\), mean \(3, 1\)"),
        (lambda: s.crps_ensemble(np.ones((3, 1)), np.ones((3, 5))), "do not match"),
        (lambda: s.difference(np.ones(3), np.ones((3, 1))), "paired"),
        (lambda: s.log_normal(0, 0, -1), "sd must"),
        (lambda: s.log_categorical(3, np.zeros(3)), "labels must"),
        (lambda: s.brier_categorical(0, [2.0, -1.0]), "not logits"),
        (lambda: s.log_poisson(1.5, 1), "whole number"),
        (lambda: s.crps_ensemble(0, [1.0], fair=True), "at least 2"),
        (lambda: s.log_multivariate_normal([0, 0], [0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: s.mean([]), "at least one"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bad_traced_value_spoils_only_its_own_score():
    assert np.isnan(jax.jit(s.log_categorical)(jnp.array([0, 3, -1]), jnp.zeros((1, 3)))).tolist() == [
        False,
        True,
        True,
    ]


def test_zero_one_is_the_error_and_misclassification_is_not():
    probabilities = [[0.6, 0.4], [0.6, 0.4], [0.5, 0.5]]
    assert s.zero_one([0, 1, 1], probabilities).tolist() == [0, 1, 1]
    np.testing.assert_allclose(s.misclassification([0, 1, 1], probabilities), [0.4, 0.6, 0.5], rtol=1e-6)


def test_an_empty_interval_from_a_quantile_rule_has_a_score():
    rule = lal.conformal.fit_quantile_intervals(np.zeros(19), -np.ones(19), np.ones(19), 0.1)
    low, high = rule.predict(-0.5, 0.5)
    assert low > high
    assert (
        s.interval(0.0, low, high, 0.5) == 4 * (s.pinball(0.0, low, 0.25) + s.pinball(0.0, high, 0.75)) == 3
    )
    with pytest.warns(lal.UsageWarning, match="swapped"):
        s.interval(np.zeros(10), np.ones(10), -np.ones(10), 0.1)


@pytest.mark.parametrize("fair", [False, True])
def test_missing_members_are_left_out(fair):
    rng = np.random.default_rng(0)
    y, members, present = (
        rng.normal(size=3),
        rng.normal(size=(3, 6)),
        np.arange(6) >= np.arange(3)[:, None] * 2,
    )
    expected = [
        s.crps_ensemble(*case[:1], case[1][case[2]], fair=fair)
        for case in zip(y, members, present, strict=True)
    ]
    members[~present] = np.nan
    jitted = jax.jit(lambda y, x, where: s.crps_ensemble(y, x, where=where, fair=fair))
    np.testing.assert_allclose(jitted(y, members, present), expected, rtol=1e-5)
    np.testing.assert_allclose(
        s.crps_ensemble(y, np.ma.masked_invalid(members), fair=fair), expected, rtol=1e-5
    )
