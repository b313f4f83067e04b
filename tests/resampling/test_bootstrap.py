import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lal_jax as lal
from lal_jax._core import native
from lal_jax.resampling import _draws, bootstrap, parametric_bootstrap, residual_bootstrap
from tests.reference import binomial_room

KEY, METHODS = jax.random.key(0), ["basic", "percentile", "bca", "studentized"]
SKEWED = [10, 12, 12.5, 12.5, 13.9, 15, 21, 22, 23, 34, 50, 81, 89, 121, 134, 213]


def slow_mean(x):
    return x.mean()


@pytest.mark.parametrize("n", [3, 2**16, 2**16 + 1, 3 * 2**24 + 1, 3 * 2**29])
def test_indices_equal_exact_arithmetic_and_are_uniform(n):
    seed = _draws.seeds(KEY, 1)[0]
    drawn = np.asarray(_draws.indices(seed, 30_000, n))
    first, second = (
        np.asarray(native.random_words(seed, 30_000, stream)).astype(object) for stream in (0, 1)
    )
    assert (drawn == ((first << 32) + second * (n > 2**16)) * n >> 64).all()
    for cells in (drawn % 3, drawn.astype(int) * 3 // n):
        assert np.abs(np.bincount(cells) / 30_000 - 1 / 3).max() < binomial_room(1 / 3, 30_000)


def test_intervals_equal_r_boot():
    result = bootstrap(KEY, jnp.mean, SKEWED, n_resamples=10**6)
    for method, expected in {
        "basic": (23.77, 79.12),
        "percentile": (28.86, 84.21),
        "bca": (32.31, 91.43),
    }.items():
        np.testing.assert_allclose(result.interval(0.05, method), expected, rtol=0.005)
    assert float(result.standard_error) == pytest.approx(np.std(SKEWED) / 4, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_intervals_equal_scipy_on_the_same_replicates(paired, alternative):
    a, b = np.random.default_rng(0).exponential(size=(2, 40))
    data = a, b if paired else b[:25]
    result = bootstrap(KEY, ratio_and_gap, *data, paired=paired, n_resamples=2000)
    replicates = type("Previous", (), {"bootstrap_distribution": np.asarray(result.replicates, float).T})
    for method in METHODS[:3]:
        theirs = stats.bootstrap(
            data,
            lambda a, b, axis: np.stack([a.mean(axis) / b.mean(axis), a.std(axis) - b.std(axis)]),
            **{"paired": paired, "method": method, "alternative": alternative, "confidence_level": 0.9},
            **{"n_resamples": 0, "bootstrap_result": replicates},
        )
        np.testing.assert_allclose(
            result.interval(0.1, method, alternative=alternative),
            theirs.confidence_interval,
            rtol=1e-4,
            atol=1e-5,
        )
    np.testing.assert_allclose(result.standard_error, theirs.standard_error, rtol=1e-4)


def ratio_and_gap(a, b):
    return jnp.stack([a.mean() / b.mean(), a.std() - b.std()])


@pytest.mark.slow
def test_the_fast_path_equals_the_general_one():
    fast, general = (bootstrap(KEY, f, SKEWED, n_resamples=999) for f in (jnp.mean, slow_mean))
    np.testing.assert_allclose(fast.replicates, general.replicates, rtol=1e-5)
    np.testing.assert_allclose(fast.interval(0.1, "bca"), general.interval(0.1, "bca"), rtol=1e-4)
    np.testing.assert_allclose(fast.studentized(), general.studentized(5000), rtol=0.06, atol=1e-4)
    np.testing.assert_allclose(
        fast.replicates[:9], bootstrap(KEY, jnp.mean, SKEWED, n_resamples=9).replicates, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Every resample gave")
@pytest.mark.parametrize("statistic", [jnp.mean, slow_mean])
def test_constant_data(statistic):
    result = bootstrap(KEY, statistic, np.ones(10))
    assert result.standard_error == 0 and all(result.interval(0.05, method) == (1, 1) for method in METHODS)


def test_too_few_resamples_give_an_infinite_end():
    with pytest.warns(lal.UsageWarning, match="n_resamples >= 39"):
        assert bootstrap(KEY, jnp.mean, SKEWED, n_resamples=9).interval(0.05) == (-np.inf, np.inf)


def test_bias_of_the_plug_in_variance():
    result = bootstrap(KEY, jnp.var, SKEWED, n_resamples=10**5)
    assert abs(result.bias + np.var(SKEWED) / 16) < 4 * result.standard_error / 10**2.5
    assert result.bias_adjusted == result.estimate - result.bias


def test_model_based_errors_equal_theory():
    x = np.linspace(-1, 1, 50)
    y = 2 * x + np.random.default_rng(0).normal(size=50)
    fitted = np.polyval(np.polyfit(x, y, 1), x)
    result = residual_bootstrap(KEY, lambda y, x: x @ y / (x @ x), y, fitted, x)
    assert float(result.standard_error) == pytest.approx(np.std(y - fitted) / np.sqrt(x @ x), rel=0.03)
    result = parametric_bootstrap(KEY, jnp.mean, lambda key, y: y.std() * jax.random.normal(key, y.shape), y)
    assert float(result.standard_error) == pytest.approx(np.std(y) / np.sqrt(50), rel=0.03)
    with pytest.raises(ValueError, match="needs resampled rows"):
        result.interval(0.1, "bca")


@pytest.mark.guarantee
def test_intervals_cover():
    def covered(key):
        result = bootstrap(
            jax.random.fold_in(key, 1), jnp.mean, jax.random.exponential(key, (300,)), n_resamples=499
        )
        return jnp.stack(
            [(low <= 1) & (high >= 1) for low, high in (result.interval(0.1, m) for m in METHODS)]
        )

    assert np.abs(lal.monte_carlo(KEY, covered, 3000).mean - 0.9).max() < binomial_room(0.9, 3000)


def test_a_million_values_need_little_memory():
    compiled = (
        jax.jit(lambda x: bootstrap(KEY, jnp.mean, x).interval(0.05, "bca")).lower(jnp.ones(10**6)).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 10**8


@pytest.mark.filterwarnings("ignore:Every resample gave")
def test_bad_input():
    with pytest.raises(TypeError, match="PRNG key"):
        bootstrap(0, jnp.mean, SKEWED)
    with pytest.raises(ValueError, match="one length"):
        bootstrap(KEY, ratio_and_gap, SKEWED, SKEWED[1:])
    with pytest.raises(ValueError, match="not their mean"):
        bootstrap(KEY, jnp.mean, 3.0)
    with pytest.warns(RuntimeWarning, match="returned NaN"):
        assert np.isnan(bootstrap(KEY, lambda x: jnp.sqrt(x.std() - 40), SKEWED).interval(0.1)).all()
    with pytest.warns(RuntimeWarning, match="merge in float32"):
        bootstrap(KEY, jnp.mean, 1e10 + np.array(SKEWED))


@pytest.mark.parametrize(("offset", "scale"), [(1e5, 0.2), (0, 1e-25), (0, 1e25)])
def test_errors_survive_any_location_and_scale(offset, scale):
    x = np.float32(offset + scale * np.random.default_rng(0).normal(size=20_000))
    result, exact = bootstrap(KEY, jnp.mean, x, n_resamples=500), stats.sem(x.astype(float))
    assert float(result.standard_error) / exact == pytest.approx(1, rel=0.13)
    assert float(lal.scores.mean(x).standard_error) / exact == pytest.approx(1, rel=1e-3)
    assert all(np.diff(result.interval(0.05, method))[0] / exact > 3 for method in METHODS)


def test_fifty_zeros_point_to_the_mean_limit():
    with pytest.warns(lal.UsageWarning, match="mean_limit"):
        bootstrap(KEY, jnp.mean, np.zeros(50))


def test_bca_for_a_minimum():
    assert bootstrap(KEY, jnp.min, np.arange(1.0, 21)).interval(0.05, "bca") == (1, 2)
