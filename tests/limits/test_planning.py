import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lal_jax as lal
from tests.reference import exact_miscoverage, exact_rank, scipy_miscoverage

sizes = st.integers(0, 60)
futures = st.one_of(st.integers(1, 120), st.just(math.inf))
alphas = st.fractions(Fraction(1, 200), Fraction(199, 200), max_denominator=200)
betas = st.fractions(Fraction(1, 100), 1, max_denominator=100)


def traced_rank(n, alpha, beta=1.0, m=1):
    return jax.jit(lambda alpha, beta, m: lal.rank(n, alpha, beta=beta, m=m))(alpha, beta, m)


@pytest.mark.filterwarnings("ignore:beta has no effect")
@given(sizes, alphas, betas, futures)
def test_rank_equals_rational_arithmetic(n, alpha, beta, m):
    expected = exact_rank(n, alpha, beta, m)
    assert lal.rank(n, float(alpha), beta=float(beta), m=m) == expected
    assert lal.rank(n, np.float32(alpha), beta=np.float32(beta), m=m) == expected


@pytest.mark.filterwarnings("ignore:beta has no effect")
@given(st.integers(1, 60), betas, futures, st.data())
def test_a_tie_is_met_and_a_hair_less_is_not(n, beta, m, data):
    k = data.draw(st.integers(1, n))
    tie = exact_miscoverage(n, k, beta, m)
    assert lal.miscoverage(n, k, beta=beta, m=m) == pytest.approx(float(tie), rel=1e-13)
    if 1e-30 < tie < 0.999:
        assert lal.rank(n, tie, beta=beta, m=m) == k
        assert lal.rank(n, tie * (1 - Fraction(1, 10**30)), beta=beta, m=m) == k + 1


@pytest.mark.parametrize("n", [10**3, 10**6, 10**8])
@pytest.mark.parametrize("m", [2, 1000, 10**6, 10**9, math.inf])
@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.95), (1e-6, 0.5)])
def test_large_ranks_match_scipy(n, m, alpha, beta):
    k = lal.rank(n, alpha, beta=beta, m=m)
    at, before = (scipy_miscoverage(n, j, beta, m) for j in (k, k - 1))
    # SciPy's hypergeometric tail rests on log-gamma, which leaves it about six digits at these sizes.
    assert at <= alpha * (1 + 1e-5) and before > alpha * (1 - 1e-5)
    assert lal.miscoverage(n, k, beta=beta, m=m) == pytest.approx(at, rel=1e-5)


def test_ties_at_large_sizes():
    assert lal.rank(10**6 + 1, 0.5, beta=0.5, m=math.inf) == 500_001
    assert lal.rank(19 * 10**6, 0.05, m=10**6) == 19 * 10**6
    assert lal.rank(19 * 10**6 - 1, 0.05, m=10**6) == 19 * 10**6


def test_published_values():
    assert 1 - lal.miscoverage(18, 18, m=4) == pytest.approx(9 / 11)
    assert 1 - lal.miscoverage(24, 24, beta=2 / 3, m=3) == pytest.approx(116 / 117)
    assert 1 - lal.miscoverage(20, 19, beta=3 / 5, m=5) == pytest.approx(0.9837945, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
@pytest.mark.parametrize(("discard", "expected"), list(enumerate([59, 93, 124, 153, 181, 208])))
def test_wilks_sample_sizes(wrap, discard, expected):
    size = wrap(lambda alpha, beta: lal.min_calibration_size(alpha, beta=beta, m=math.inf, discard=discard))
    assert size(0.05, 0.95) == expected


@pytest.mark.filterwarnings("ignore:beta has no effect")
@given(alphas, betas, st.integers(1, 50), st.integers(0, 3))
def test_min_calibration_size_is_the_least(alpha, beta, m, discard):
    n = lal.min_calibration_size(float(alpha), beta=float(beta), m=m, discard=discard)
    assert exact_miscoverage(n, n - discard, beta, m) <= alpha
    assert exact_miscoverage(n - 1, n - 1 - discard, beta, m) > alpha


@pytest.mark.slow
def test_traced_min_calibration_size_equals_concrete():
    alpha, beta, m = np.ix_([0.1, 0.05, 0.001], [0.5, 0.9, 0.999], [1, 4, 30, math.inf])
    size = jax.jit(lambda a, b, m: lal.min_calibration_size(a, beta=b, m=m, discard=1))
    np.testing.assert_array_equal(
        size(alpha, beta, m), lal.min_calibration_size(alpha, beta=beta, m=m, discard=1)
    )
    assert size(0.1, 1.0, math.inf) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "alpha", "m", "expected"),
    [
        *[
            (n, alpha, 1, k)
            for alpha in (0.1, 1 - 0.9, 1 - np.float32(0.9))
            for n, k in [(9, 9), (19, 18), (99, 90)]
        ],
        (149, 0.18, 1, 123),
        (24, 0.4, 1, 15),
        (99, np.float32(0.01), 1, 99),
        (2, 1 / 3, 1, 2),
        (1236, 1 / 1237, 1, 1236),
        (36, 0.1, 4, 36),
        (18, 2 / 11, 4, 18),
        (19, 0.099999, 1, 19),
        (199, jnp.bfloat16(0.05), 1, 190),
    ],
)
def test_levels_mean_what_was_typed(n, alpha, m, expected):
    assert lal.rank(n, alpha, m=m) == expected
    assert traced_rank(n, alpha, m=m) == expected


def test_a_level_just_under_a_tie_is_not_moved_onto_it():
    assert lal.rank(19, 0.1 - 1e-14) == 19


@pytest.mark.parametrize(("m", "beta", "i"), [(100, 0.55, 55), (100, 0.07, 7), (1500, 1499 / 1500, 1499)])
def test_beta_counts_the_typed_number_of_losses(m, beta, i):
    expected = float(exact_miscoverage(50, 40, Fraction(i, m), m))
    assert lal.miscoverage(50, 40, beta=beta, m=m) == pytest.approx(expected, rel=1e-12)
    if m == 100:
        traced = jax.jit(lambda beta, m: lal.miscoverage(50, 40, beta=beta, m=m))(beta, m)
        assert traced == pytest.approx(expected, rel=2e-5)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:beta has no effect")
@pytest.mark.parametrize("n", [1, 19, 1000, pytest.param(10**6, marks=pytest.mark.exhaustive)])
def test_traced_ranks_keep_the_level_in_float32(n):
    rng = np.random.default_rng(n)
    alphas = np.r_[0.5, 0.1, 0.05, 0.01, 1e-4, 1e-8, 10 ** rng.uniform(-6, -0.01, 10)]
    for m in (1, 2, 30, 1000, 10**9, math.inf):
        for beta in (0.01, 1 / 3, 0.5, 0.95, 0.999, 0.9999, 1.0):
            found = _traced_ranks(n, alphas, beta, m)
            assert np.all(lal.miscoverage(n, found, beta=beta, m=m) <= alphas * (1 + 1e-5))
            assert np.all(found <= lal.rank(n, alphas * (1 - 1e-5), beta=beta, m=m))


_traced_ranks = jax.jit(lambda n, alpha, beta, m: lal.rank(n, alpha, beta=beta, m=m), static_argnums=0)


def test_traced_ties_are_exact():
    n, beta, m = 23, Fraction(3, 4), 8
    ties = np.array([float(exact_miscoverage(n, k, beta, m)) for k in range(8, n + 1)])
    np.testing.assert_array_equal(traced_rank(n, ties, 0.75, m), np.arange(8, n + 1))


def test_traced_next_loss_ranks_are_exact_at_any_size():
    n = np.random.default_rng(0).integers(0, 2**31 - 2, (200, 1))
    percent = np.arange(1, 100)[None]
    np.testing.assert_array_equal(jax.jit(lal.rank)(n, percent / 100), n + 1 - (n + 1) * percent // 100)


def test_invalid_traced_levels_give_rank_zero():
    ranks = traced_rank(
        19,
        np.array([0.1, 0, 1, np.nan, 0.1, 0.1, 0.1]),
        np.array([1, 1, 1, 1, 0, 1, 1.0]),
        np.array([1, 1, 1, 1, 1, 0, 2.5]),
    )
    assert ranks.tolist() == [18, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lal.rank(0.1, 100), "n must be a whole number"),
        (lambda: lal.rank(10, 95), "alpha .* error level"),
        (lambda: lal.rank(10, 0.1, beta=0), "beta must lie"),
        (lambda: lal.rank(10, 0.1, m=2.5), "m must be a whole number"),
        (lambda: lal.rank(10, [0.1, 0.2], m=[1, 2, 3]), r"alpha \(2,\).*m \(3,\)"),
        (lambda: lal.miscoverage(10, 12), "rank must lie"),
        (lambda: lal.min_calibration_size(0.1, m=math.inf), "beta below 1"),
        (lambda: jax.jit(lambda n: lal.rank(n, 0.1, m=2))(10), "n can be traced only"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_slope_of_miscoverage_in_beta():
    slope = jax.grad(lambda beta, m: lal.miscoverage(50, 45, beta=beta, m=m))
    exact = (
        lal.miscoverage(50, 45, beta=0.8001, m=math.inf) - lal.miscoverage(50, 45, beta=0.7999, m=math.inf)
    ) / 2e-4
    assert float(slope(0.8, math.inf)) == pytest.approx(exact, rel=1e-3)
    assert slope(0.83, 10.0) == 0
