import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal
from lal_jax.resampling import _draws, paired_test, permutation_test
from tests.reference import binomial_room

KEY = jax.random.key(0)


def gap(a, b):
    return a.mean() - b.mean()


def t_like(a, b):
    return gap(a, b) / jnp.concatenate([a, b]).std()


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1000), (1, -0.2)])
@pytest.mark.parametrize("statistic", [gap, t_like])
def test_ties_are_judged_on_the_scale_of_the_data(statistic, scale, offset):
    a = scale * np.array([0.1, 0.2, 0.3]) + offset
    result = permutation_test(KEY, statistic, a, a[::-1])
    assert result.p_value == np.float32(0.7) and result.standard_error == 0


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_exact_p_values_equal_scipy_on_integers(alternative, seed):
    """SciPy gets whole numbers, whose ties are exact. We get them as tenths."""
    a, b = np.random.default_rng(seed).integers(0, 9, (2, 7))
    for first, second in ((a, b[:4]), (a[:4], b)):
        theirs = stats.permutation_test(
            (first, second), lambda a, b, axis: a.sum(axis), alternative=alternative
        )
        ours = permutation_test(KEY, gap, first / 10, second / 10, alternative=alternative)
        assert float(ours.p_value) == pytest.approx(theirs.pvalue, rel=1e-6)
    theirs = stats.permutation_test((a - b,), np.sum, permutation_type="samples", alternative=alternative)
    for dtype in (np.float32, np.float64):
        ours = paired_test(
            KEY, (a / 10 + 50).astype(dtype), (b / 10 + 50).astype(dtype), alternative=alternative
        )
        assert float(ours.p_value) == pytest.approx(theirs.pvalue, rel=1e-6)


@pytest.mark.slow
def test_random_p_values_lie_near_the_exact_ones(both_paths):
    a, b = np.random.default_rng(0).normal(size=(2, 16))
    for test in (
        lambda n: paired_test(KEY, a, b, n_resamples=n),
        lambda n: permutation_test(KEY, gap, a[:8], b[:9], n_resamples=n),
    ):
        exact, random = test(math.inf), test(9999)
        assert (
            exact.standard_error == 0
            and abs(random.p_value - exact.p_value) < 4 * random.standard_error < 0.021
        )


def test_one_random_arrangement_never_gives_zero():
    a = np.arange(40.0)
    assert permutation_test(KEY, gap, a + 99, a, n_resamples=1).p_value == 0.5
    assert paired_test(KEY, a + 1, a, n_resamples=1).p_value == 0.5 and paired_test(KEY, a, a).p_value == 1


@pytest.mark.guarantee
def test_both_hold_their_level():
    def rejects(key):
        a, b = jax.random.exponential(jax.random.fold_in(key, 999), (2, 40))
        results = permutation_test(key, gap, a[:9], b, n_resamples=99), paired_test(key, a, b, n_resamples=99)
        return jnp.stack([result.p_value <= 0.05 for result in results])

    assert np.abs(lal.monte_carlo(KEY, rejects, 20_000).mean - 0.05).max() < binomial_room(0.05, 20_000)


def test_bad_input():
    with pytest.raises(ValueError, match=r"over 10\^11 arrangements"):
        permutation_test(KEY, gap, np.ones(20), np.ones(20), n_resamples=math.inf)
    with pytest.raises(ValueError, match="must not return NaN"):
        permutation_test(KEY, lambda a, b: jnp.sqrt(gap(a, b)), [3, 4], [1, 2])
    with pytest.raises(ValueError, match="must be paired"):
        paired_test(KEY, np.ones(3), np.ones((3, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 4096, 4097])
def test_random_orders_are_uniform_permutations(n, both_paths):
    orders = np.asarray(jax.jit(jax.vmap(lambda seed: _draws.permutation(seed, n)))(_draws.seeds(KEY, 600)))
    assert (np.sort(orders) == np.arange(n)).all()
    assert np.abs(np.bincount(3 * orders[:, 0] // n) / 600 - 1 / 3).max() < binomial_room(1 / 3, 600)


@pytest.mark.parametrize("spread", [jnp.ptp, jnp.var])
def test_ties_of_a_statistic_that_ignores_shifts(spread):
    def statistic(a, b):
        return spread(a) - spread(b)

    a, b = np.array([1, 2, 4, 7]), np.array([2, 3, 5, 8])
    theirs = stats.permutation_test(
        (a, b), lambda a, b: round(float(statistic(a, b)), 3), alternative="greater"
    )
    for offset in (37, 100, 1000):
        ours = permutation_test(KEY, statistic, offset + a / 10, offset + b / 10)
        assert float(ours.p_value) == pytest.approx(theirs.pvalue)


def correlation(a, b):
    return jnp.corrcoef(a, b)[0, 1]


def test_pairings_equal_scipy():
    a, b, options = [1, 2, 4, 3], [2, 4, 6, 8], {"permutation_type": "pairings", "alternative": "two-sided"}
    theirs = stats.permutation_test((b,), lambda b: np.corrcoef(a, b)[0, 1], **options).pvalue
    assert (
        float(permutation_test(KEY, correlation, a, b, **options).p_value) == pytest.approx(theirs) == 1 / 3
    )


@pytest.mark.slow
def test_random_pairings_keep_their_level():
    def rejected(key):
        data_key, key = jax.random.split(key)
        a, b = jax.random.exponential(data_key, (2, 12))
        return (
            permutation_test(key, correlation, a, b, n_resamples=19, permutation_type="pairings").p_value
            <= 0.1
        )

    assert abs(lal.monte_carlo(KEY, rejected, 20_000).mean - 0.1) < binomial_room(0.1, 20_000)
