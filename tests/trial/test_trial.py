import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import lal_jax as lal
from lal_jax import trial
from tests.reference import binomial_room

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LOSSES, NEW_LOSSES = RNG.normal(size=150) ** 2, RNG.normal(size=399) ** 2


def by_quadrature(function, x, ratio, k, null):
    """Average a function of the second stage's noise over the first stage's, on one side of the null."""
    r, sign = np.sqrt(ratio), -1 if null else 1
    corners = np.clip([sign * (c - x) / r for c in (-3, 0, 3)] + [sign * k], 0, 20)
    total = integrate.quad(
        lambda t: np.exp(-((sign * t - k) ** 2) / 2) * function(x + r * sign * t),
        0,
        20,
        points=corners,
        epsabs=1e-16,
        limit=200,
    )
    return total[0] / np.sqrt(2 * np.pi) / special.ndtr(sign * k)


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("null", [True, False])
def test_distribution_equals_float64_quadrature(null):
    probabilities = np.array([1e-4, 0.05, 0.5, 0.9, 0.999], np.float32)
    for ratio, k in itertools.product([0.01, 0.3, 2.66, 100], [0, 1.5, 3, 5]):
        shape = {"n1": 100, "n2": 100 * ratio, "k": k, "null": null}
        xs = np.asarray(trial.quantile(probabilities, **shape))
        for p, x, cdf, pdf in zip(
            probabilities.tolist(), xs.tolist(), trial.cdf(xs, **shape), trial.pdf(xs, **shape), strict=True
        ):
            assert float(cdf) == pytest.approx(
                by_quadrature(special.ndtr, x, ratio, k, null), abs=1e-6, rel=1e-5
            )
            density = by_quadrature(lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi), x, ratio, k, null)
            assert float(pdf) == pytest.approx(density, abs=1e-5)
            exact = optimize.brentq(
                lambda x, a=(ratio, k, null), p=p: by_quadrature(special.ndtr, x, *a) - p, x - 1, x + 1
            )
            assert x == pytest.approx(exact, abs=1e-5, rel=1e-6)
    assert trial.cdf([-np.inf, np.inf], 9, 9, 1, null=null).tolist() == [0, pytest.approx(1)]


@pytest.mark.slow
def test_the_posts_design():
    assert trial.sample_size(150, 1.5, 0.05, 0.8) == 399
    assert float(trial.critical_value(150, 399, 1.5, 0.05)) == pytest.approx(-1.155892, abs=2e-6)
    np.testing.assert_allclose(trial.power(150, [398, 399], 1.5, 0.05), [0.799728, 0.800141], atol=2e-6)
    assert float(trial.required_k(150, 399, 0.05, 0.800141)) == pytest.approx(1.5, abs=1e-4)
    assert trial.required_k(150, 10**6, 0.05, 0.5) == 0
    expected = np.array([[0.05, 0.800141], [0.95, 0.199859]]) * stats.norm.cdf([-1.5, 1.5])
    np.testing.assert_allclose(trial.outcomes(150, 399, 1.5, 0.05), expected, atol=2e-6)


@pytest.mark.slow
def test_sample_sizes_are_the_least():
    k, power = np.array([[0.0], [1.0], [3.0]]), np.array([0.5, 0.9])
    sizes = trial.sample_size(80, k, 0.05, power)
    assert np.all(trial.power(80, sizes, k, 0.05) >= power) and np.all(
        trial.power(80, sizes - 1, k, 0.05) < power
    )


@pytest.mark.slow
@pytest.mark.parametrize("k", [0.5, 1.5, 4.0])
def test_a_bound_gives_back_its_k(k):
    plan = trial.plan(KEY, jnp.mean, LOSSES, k=k)
    assert float(trial.plan(KEY, jnp.mean, LOSSES, bound=plan.bound).k) == pytest.approx(k, abs=1e-4)
    assert 0.9 < plan.standard_error / stats.sem(LOSSES) < 1.5


def test_the_bound_is_the_studentized_one():
    result = lal.resampling.bootstrap(KEY, jnp.mean, LOSSES, n_resamples=1000)
    expected = result.interval(stats.norm.cdf(-1.5), "studentized", alternative="less").high
    assert float(trial.plan(KEY, jnp.mean, LOSSES, k=1.5).bound) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.filterwarnings("ignore:The losses are too skewed")
def test_a_plan_asks_for_enough_points_to_evaluate():
    assert trial.plan(KEY, jnp.mean, LOSSES, bound=9.0).n2 == 10


def r_squared(y, prediction):
    return 1 - jnp.mean((y - prediction) ** 2) / y.var()


@pytest.mark.exhaustive
def test_higher_is_better_mirrors_lower_is_better():
    prediction, noise = RNG.normal(size=(2, 120))
    data, options = (prediction + noise, prediction), {"k": 1.5, "n_resamples": 200, "n_inner": 50}
    high = trial.plan(KEY, r_squared, *data, higher_is_better=True, **options)
    low = trial.plan(KEY, lambda *data: -r_squared(*data), *data, **options)
    assert high.bound < high.estimate and float(high.bound) == pytest.approx(-float(low.bound))
    good, bad = (trial.evaluate(KEY, high, r_squared, prediction + c * noise, prediction) for c in (0.5, 2))
    assert good.reject and not bad.reject and "Confirmed: the true metric is above" in str(good)


def test_another_sample_size_changes_the_critical_value_and_says_so():
    plan = trial.plan(KEY, jnp.mean, LOSSES, k=1.5)
    planned, fewer = (trial.evaluate(KEY, plan, jnp.mean, NEW_LOSSES[:n]) for n in (399, 200))
    assert "Collect 399 new points" in str(plan) and "asked for" not in str(planned)
    assert fewer.critical_value == trial.critical_value(150, 200, 1.5, 0.05) != plan.critical_value
    assert "asked for 399" in str(fewer) and fewer.reject == (fewer.p_value < 0.05)


@pytest.mark.exhaustive
def test_the_posts_simulation():
    from trial_simulation import simulate

    runs = 2000
    null_false, power, type_one = simulate(KEY, runs)
    assert np.all(np.abs(null_false - 0.933) < binomial_room(0.933, runs))
    assert np.all(np.abs(power - 0.805) < 0.005 + binomial_room(0.8, 0.933 * runs))
    assert np.all(type_one < 0.05 + binomial_room(0.05, 0.067 * runs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trial.plan(KEY, jnp.mean, np.full(150, 0.1), k=1), "constant"),
        (lambda: trial.plan(KEY, jnp.mean, np.arange(150) == 0, k=1.5), "too many resamples are constant"),
        (lambda: trial.plan(KEY, jnp.mean, LOSSES, bound=0.1), "already below the estimate"),
        (lambda: trial.plan(KEY, jnp.mean, LOSSES, bound=LOSSES.mean() + 1e-5), "so near the estimate"),
        (lambda: trial.plan(KEY, jnp.mean, LOSSES[:3], k=1), "too few points"),
        (lambda: trial.plan(KEY, jnp.square, LOSSES, k=1), "one number"),
        (lambda: trial.sample_size(10**6, 0, 0.01, 0.999), "cannot be reached"),
        (lambda: trial.required_k(10**6, 1, 0.01, 0.99), "cannot be reached"),
        (lambda: trial.sample_size(150, 1.5, 0.05, 1), "power must"),
        (lambda: trial.sample_size(150, 1.5, 0.8, 0.05), "swapped"),
        (lambda: trial.power(150, 399, -1, 0.05), "k must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_plot_has_a_line_for_each_k():
    ax = lal.plot.power([20, 10], [[0.3, 0.4], [0.1, 0.2]], k=[1, 2])
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[10, 0.1], [20, 0.3]],
        [[10, 0.2], [20, 0.4]],
    ]


@pytest.mark.slow
def test_a_fixed_bound_is_a_plain_normal_test():
    def standard(n):
        values = stats.norm.ppf((np.arange(n) + 0.5) / n)
        return values / values.std(ddof=1)

    plan = trial.plan(KEY, jnp.mean, 0.9 + 0.3 * standard(30), bound=1)
    assert plan.n2 == np.ceil((3 * (stats.norm.ppf(0.8) + stats.norm.ppf(0.95))) ** 2)
    result = trial.evaluate(KEY, plan, jnp.mean, 1.0005 + 0.3 * standard(10_000))
    assert not result.reject and "Not confirmed" in str(result)
    assert float(result.critical_value) == pytest.approx(stats.norm.ppf(0.05))
    assert float(result.p_value) == pytest.approx(stats.norm.cdf(0.0005 / 0.003), abs=0.01)


def test_a_plan_that_does_not_know_its_kind_says_so():
    plan = trial.plan(KEY, jnp.mean, LOSSES, k=1.5)
    with pytest.warns(lal.UsageWarning, match="fixed_bound=True"):
        unknown = trial.evaluate(KEY, dataclasses.replace(plan, fixed_bound=None), jnp.mean, NEW_LOSSES)
    assert unknown.p_value == trial.evaluate(KEY, plan, jnp.mean, NEW_LOSSES).p_value


@pytest.mark.guarantee
def test_a_fixed_bound_keeps_alpha_and_reaches_its_power():
    runs, test_set = 5000, 0.9 + 0.3 * np.random.default_rng(1).normal(size=30)
    plan = trial.plan(KEY, jnp.mean, test_set, bound=1)

    def confirmed(key):
        data_key, key = jax.random.split(key)
        noise = test_set.std(ddof=1) * jax.random.normal(data_key, (int(plan.n2),))
        return [trial.evaluate(key, plan, jnp.mean, mean + noise).reject for mean in (1, plan.estimate)]

    at_the_boundary, power = lal.monte_carlo(KEY, confirmed, runs).mean
    assert abs(at_the_boundary - 0.05) < binomial_room(0.05, runs)
    assert abs(power - plan.power) < binomial_room(0.8, runs)
