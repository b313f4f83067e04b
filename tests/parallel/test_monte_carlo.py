import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy import stats

import lal_jax as lal
from lal_jax._core.bounds import exact_interval
from tests import needs

KEY = jax.random.key(0)
ALPHAS = np.array([0.05, 0.1, 0.2, 0.5])


def trial(key, offset):
    x = jax.random.normal(key, (3,))
    return {"shifted": offset + x, "positive": x[0] > 0}


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    ("devices", "batch_size", "progress"), [(1, None, False), (1, 1, False), (4, 7, True), (4, None, False)]
)
def test_equals_float64_moments_on_any_devices_and_blocks(devices, batch_size, progress):
    mesh = Mesh(np.array(needs.devices(devices)), ("devices",))
    estimate = lal.monte_carlo(
        KEY, trial, 1001, 1e4, keep=True, batch_size=batch_size, mesh=mesh, progress=progress
    )
    runs = jax.vmap(lambda i: trial(jax.random.fold_in(KEY, i), 1e4))(jnp.arange(1001))
    for name, values in runs.items():
        np.testing.assert_allclose(estimate.values[name], values, rtol=2e-7)
        np.testing.assert_allclose(estimate.mean[name], np.mean(np.float64(values), axis=0), rtol=2e-7)
        np.testing.assert_allclose(
            estimate.standard_error[name], stats.sem(np.asarray(values, float)), rtol=1e-5
        )


@pytest.mark.slow
def test_nan_is_reported_and_infinity_is_kept():
    def partly(key):
        u = jax.random.uniform(key)
        return jnp.where(u < 0.25, jnp.array([jnp.nan, jnp.inf]), 1.0)

    with pytest.warns(RuntimeWarning, match="NaN in"):
        estimate = lal.monte_carlo(KEY, partly, 400, keep=True)
    assert estimate.mean.tolist() == [1, np.inf]
    assert estimate.n_nan.tolist() == [np.isnan(estimate.values).sum(), 0]
    check = lal.check_coverage(KEY, lambda key: partly(key)[0], 400, target=0.5)
    assert (check.coverage, check.n_nan, check.consistent) == (1, estimate.n_nan[0], False)


@pytest.mark.parametrize(("scale", "expected"), [(1e-18, 1e-20), (1e14, 1e12), (1e18, np.inf)])
def test_the_standard_error_at_the_ends_of_its_range(scale, expected):
    estimate = lal.monte_carlo(KEY, lambda key, s: s * jax.random.normal(key), 10_000, scale)
    np.testing.assert_allclose(estimate.standard_error, expected, rtol=0.03)  # four of its own errors


@pytest.mark.slow
def test_runs_inside_a_shard_map():
    def means(keys):
        return jax.vmap(lambda key: lal.monte_carlo(key, jax.random.uniform, 100).mean)(keys)

    keys, mesh = jax.random.split(KEY, 4), Mesh(np.array(jax.devices()), ("keys",))
    spread = jax.shard_map(means, mesh=mesh, in_specs=jax.P("keys"), out_specs=jax.P("keys"))
    np.testing.assert_allclose(jax.jit(spread)(keys), means(keys), rtol=1e-6)


def test_memory_does_not_grow_with_the_runs():
    def memory(n_runs):
        program = jax.jit(
            lambda key: lal.monte_carlo(key, lambda k: jax.random.normal(k, (100,)).sum(), n_runs).mean
        )
        return program.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**8) < 1.1 * memory(10**5)


@pytest.mark.exhaustive
def test_a_hundred_million_runs_lose_no_precision():
    estimate = lal.monte_carlo(KEY, lambda key: (0.1, 1000 + jax.random.uniform(key)), 10**8, batch_size=1000)
    assert estimate.mean[0] == np.float32(0.1)
    assert estimate.mean[1] == pytest.approx(1000.5, abs=4 * 12**-0.5 / 1e4 + 2**-15)
    assert estimate.standard_error[1] == pytest.approx(12**-0.5 / 1e4, rel=1e-3)
    assert lal.check_coverage(KEY, lambda key: jax.random.uniform(key) < 1, 10**8, target=1).coverage == 1


def covered(key):
    losses = jax.random.exponential(key, (16,))
    return {
        "limit": losses[0] <= lal.limit(losses[1:], ALPHAS),
        "quantile": losses[0] <= jnp.quantile(losses[1:], 1 - ALPHAS),
    }


@pytest.mark.slow
def test_passes_a_valid_limit_and_fails_the_plain_quantile():
    assert lal.check_coverage(KEY, lambda key: covered(key)["limit"], 20_000, target=1 - ALPHAS).consistent
    coverage, low, high, consistent = lal.check_coverage(KEY, covered, 20_000, target=1 - ALPHAS)
    assert not consistent and np.all(high["quantile"][:3] < 1 - ALPHAS[:3])
    exact = stats.binomtest(round(float(coverage["limit"][1]) * 20_000), 20_000).proportion_ci(1 - 0.01 / 8)
    np.testing.assert_allclose([low["limit"][1], high["limit"][1]], exact, rtol=1e-6)
    assert lal.check_coverage(KEY, covered, 20_000, target={"limit": 1 - ALPHAS, "quantile": 0.4}).consistent


@pytest.mark.parametrize("alpha", [0.5, 0.01, 1e-7])
def test_intervals_equal_scipys(alpha):
    hits, misses = (x.ravel() for x in np.meshgrid(*[[0.0, 1, 2, 30, 1e4, 1e9]] * 2))
    low, high = jax.jit(exact_interval)(hits, misses, alpha)
    np.testing.assert_allclose(low, np.nan_to_num(stats.beta.ppf(alpha / 2, hits, misses + 1)), rtol=1e-5)
    np.testing.assert_allclose(
        high, np.nan_to_num(stats.beta.isf(alpha / 2, hits + 1, misses), nan=1), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lal.monte_carlo(0, jax.random.normal, 10), r"jax.random.key\(0\)"),
        (lambda: lal.monte_carlo(KEY, 10, jax.random.normal), "n_runs must be a whole number"),
        (lambda: lal.monte_carlo(KEY, jax.random.normal, 10**10), "10,000,000,000"),
        (lambda: lal.monte_carlo(KEY, lambda key: None, 10), "no value"),
        (lambda: lal.check_coverage(KEY, jax.random.normal, 10, target=0.9), "must return booleans"),
        (lambda: lal.check_coverage(KEY, jax.random.bernoulli, 10, target=95), "target must lie"),
        (lambda: lal.check_coverage(KEY, jax.random.bernoulli, 10, target=[0.1, 0.2]), "target has shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
