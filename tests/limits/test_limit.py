import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from tests.reference import binomial_room, exact_miscoverage, exact_rank

rng = np.random.default_rng


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Every limit")
@pytest.mark.filterwarnings("ignore:beta has no effect")
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 7, math.inf]), st.integers(1, 99))
def test_masked_limit_is_the_order_statistic_of_the_rest(both_paths, seed, m, percent):
    losses = rng(seed).integers(-5, 20, (3, 30)).astype(np.float32)
    mask = rng(seed + 1).random((3, 30)) < np.array([[0.0], [0.5], [1.0]])
    expected = [
        np.append(np.sort(row[keep]), np.inf)[
            exact_rank(int(keep.sum()), Fraction(percent, 100), Fraction(4, 5), m) - 1
        ]
        for row, keep in zip(losses, mask, strict=True)
    ]
    losses[~mask] = np.nan
    for limit in (lal.limit, jitted_limit):
        assert limit(losses, percent / 100, beta=0.8, m=m, where=mask).tolist() == expected


jitted_limit = jax.jit(lal.limit)


@pytest.mark.filterwarnings("ignore:Every limit")
def test_too_little_data_gives_the_bound(both_paths):
    assert lal.limit(np.arange(1, 19), 0.05) == np.inf
    assert lal.limit(np.arange(1, 20), 0.05) == 19
    assert lal.limit(np.arange(1, 19), 0.05, upper=25) == 25
    assert lal.limit([], 0.5) == np.inf
    assert lal.limit(np.arange(1000), 0.5, m=math.inf) == np.inf
    assert lal.limit(np.ones((2, 3)), 0.01, upper=[4, 5]).tolist() == [4, 5]


def test_levels_follow_the_batch():
    losses = rng(0).normal(size=(40, 8, 2)).astype(np.float32)
    limits = lal.limit(losses, [[0.1], [0.2], [0.3]], beta=[0.5, 0.9], m=10, axis=0)
    assert limits.shape == (8, 2, 3, 2)
    assert limits[5, 1, 2, 0] == lal.limit(losses[:, 5, 1], 0.3, beta=0.5, m=10)


def test_bad_traced_values_spoil_only_their_own_results(both_paths):
    losses = jnp.array([[1.0, jnp.nan, 3], [1, 2, 3], [1, 2, 9]])
    limits = jitted_limit(losses, jnp.array([0.5, 0.01, 1.5]), upper=5.0)
    np.testing.assert_array_equal(limits, [[np.nan] * 3, [2, 5, np.nan], [np.nan] * 3])


def test_narrowing_never_lowers_a_loss():
    for losses in (rng(0).normal(size=99), 2**24 + np.arange(99), np.arange(1, 100) * 1e-60):
        limits = np.asarray(lal.limit(losses, np.arange(99, 0, -1) / 100), float)
        assert np.all(limits >= np.sort(losses))
    assert int(lal.limit(jnp.array([2**24 + 1]), 0.5)) >= 2**24 + 1


@pytest.mark.slow
def test_gradient_reaches_the_chosen_loss(both_paths):
    losses = jnp.array([3.0, 1.0, 2.0])
    assert jax.grad(lal.limit)(losses, 0.5).tolist() == [0, 0, 1]
    assert jax.jacobian(lal.limit)(losses, jnp.array([0.25, 0.75, 0.01])).tolist() == [
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 0],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "m"), [(1.0, 1), (0.8, 30), (0.9, math.inf)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_curve_and_exceedance_equal_rational_arithmetic(wrap, beta, m):
    losses, mask = rng(1).permutation(25).astype(np.float32), np.arange(25) < 20
    expected = [float(exact_miscoverage(20, k, Fraction(str(beta)), m)) for k in range(1, 22)]
    curve = wrap(lambda x, w: lal.curve(x, beta=beta, m=m, where=w))(losses, mask)
    np.testing.assert_array_equal(curve.limit, np.r_[np.sort(losses[mask]), [np.inf] * 6])
    np.testing.assert_allclose(curve.alpha, expected + [0] * 5, rtol=2e-6)
    exceedance = wrap(lambda x, t, w: lal.exceedance(x, t, beta=beta, m=m, where=w))
    thresholds = np.r_[-1, curve.limit[:21]].astype(np.float32)
    for repeats in (1, 2):  # few thresholds are compared, many are searched
        np.testing.assert_allclose(
            exceedance(losses, np.tile(thresholds, repeats), mask), [1, *expected] * repeats, rtol=2e-6
        )


def test_exceedance_compares_float64_values_as_they_are():
    assert lal.exceedance([0.1, 0.2, 0.3], [0.2, 0.2 - 1e-12]).tolist() == [0.5, 0.75]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_exceedance_compares_large_integers_as_they_are(wrap, dtype):
    info = np.iinfo(dtype)
    losses = np.array([info.min, 1, 2**30 + 1, 2**30 + 2, 2**30 + 3, info.max - 1, info.max], dtype)
    mask = np.arange(7) != 3
    floats = np.array([-1e12, -0.5, 1.5, 2**30, 2**31, 2**32, 1e12])
    near = np.clip(losses.astype(int)[:, None] + np.arange(-2, 3), info.min, info.max).astype(dtype).ravel()

    def expected(thresholds):
        return np.float32((7 - (losses[mask] <= thresholds[:, None]).sum(axis=1)) / 7)

    def exceedance(x, thresholds):
        return lal.exceedance(x[:, None], thresholds, axis=0, where=mask[:, None])[0]

    for thresholds in (near, np.float32(floats), np.int32([-1, 2**30 + 1])):
        np.testing.assert_array_equal(wrap(exceedance)(jnp.asarray(losses), thresholds), expected(thresholds))
    for wide in (np.r_[floats, losses - 0.5, losses], np.array([-(2**40), 2**30 + 1, 2**40])):
        found = wrap(lambda x, wide=wide: exceedance(x, wide))(jnp.asarray(losses))
        np.testing.assert_array_equal(found, expected(wide))
    assert wrap(lal.exceedance)(jnp.asarray(losses), np.inf) == 0


WIDE_TYPES = [np.int64, np.uint64, np.float64]


def near_the_ends(dtype):
    """Neighbours where float64 has no room for them, and where the integers end."""
    centres = [-(2**63), -(2**53), 0, 2**53, 1_700_000_000_000_000_000, 2**63, 2**64]
    values = [centre + step for centre in centres for step in (-200, -2, -1, 0, 1, 3, 200)]
    if dtype is np.float64:
        return np.array([*values, -0.5, 0.5], dtype)
    return np.array([x for x in values if np.iinfo(dtype).min <= x <= np.iinfo(dtype).max], dtype)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("threshold_type", WIDE_TYPES)
@pytest.mark.parametrize("loss_type", WIDE_TYPES)
def test_exceedance_compares_any_two_64_bit_types_as_python_does(loss_type, threshold_type, wide):
    losses, thresholds = near_the_ends(loss_type), near_the_ends(threshold_type)
    for where in (None, np.arange(len(losses)) % 3 > 0):
        used = (losses if where is None else losses[where]).tolist()
        above = [sum(loss > threshold for loss in used) for threshold in thresholds.tolist()]
        with jax.enable_x64(wide):
            places = [np.asarray, jnp.asarray] if wide else [np.asarray]
            alphas = [np.asarray(lal.exceedance(place(losses), thresholds, where=where)) for place in places]
        for alpha in alphas:
            assert np.rint(alpha * (len(used) + 1) - 1).tolist() == above


def test_closed_over_float64_values_are_compared_as_they_are_under_jit():
    assert jax.jit(lambda: lal.exceedance([0.1, 0.2, 0.3], 0.2))() == 0.5


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_limits_of_the_largest_integer_are_the_floats_beside_it(place, dtype):
    largest = np.iinfo(dtype).max
    assert largest - 256 < float(lal.lower_limit(place(np.full(3, largest, dtype)), 0.5)) <= largest
    assert float(lal.limit(place(np.full(3, largest, dtype)), 0.5)) == largest + 1


def test_only_the_last_step_is_certain():
    assert np.all(lal.curve(np.arange(5000), beta=0.1, m=math.inf).alpha[:-1] > 0)
    assert lal.exceedance(np.arange(5000), 1e6, beta=0.1, m=math.inf) > 0


@pytest.mark.parametrize("kind", ["continuous", "tied", "without replacement"])
@pytest.mark.parametrize(("beta", "m"), [(1.0, 1), (0.8, 30)])
def test_simulated_miscoverage(kind, beta, m):
    runs, n, alpha, random = 40_000, 47, 0.1, rng(2)
    draws = {
        "continuous": lambda: random.standard_cauchy((runs, n + m)),
        "tied": lambda: random.poisson(3, (runs, n + m)),
        "without replacement": lambda: random.permuted(np.tile(np.arange(90) // 2, (runs, 1)), axis=1),
    }[kind]().astype(np.float32)
    future = np.sort(draws[:, n : n + m])[:, math.ceil(m * beta) - 1]
    missed = np.mean(future > np.asarray(lal.limit(draws[:, :n], alpha, beta=beta, m=m)))
    exact = lal.miscoverage(n, lal.rank(n, alpha, beta=beta, m=m), beta=beta, m=m)
    assert missed <= exact + binomial_room(exact, runs)
    if kind == "continuous":
        assert missed >= exact - binomial_room(exact, runs)


def test_simulated_miscoverage_of_a_quantile():
    runs = 40_000
    limits = lal.limit(rng(3).random((runs, 47)), 0.1, beta=0.8, m=math.inf)
    exact = lal.miscoverage(47, lal.rank(47, 0.1, beta=0.8, m=math.inf), beta=0.8, m=math.inf)
    assert abs(np.mean(limits < 0.8) - exact) <= binomial_room(exact, runs)


def test_select_keeps_its_level_where_the_plain_minimum_does_not():
    runs, levels = 4000, {"beta": 0.8, "m": math.inf}
    losses = rng(4).random((runs, 20, 100), np.float32)
    picked = jax.vmap(lambda x: lal.select(x, 0.1, **levels).limit)(losses)
    assert np.mean(picked < 0.8) <= 0.1 + binomial_room(0.1, runs)
    assert np.mean(lal.limit(losses, 0.1, **levels).min(axis=1) < 0.8) > 0.5


@pytest.mark.parametrize("select", [lal.select, jax.jit(lal.select)], ids=["concrete", "traced"])
@pytest.mark.filterwarnings("ignore:No limit is finite")
def test_select_counts_a_diverged_row_but_never_picks_it(select):
    losses = np.arange(1.0, 30) * np.array([[np.nan], [2], [1]])
    index, limit, limits = select(losses, np.array([0.1, 0.01]))
    assert index.tolist() == [2, 2] and limit.tolist() == [29, np.inf]
    np.testing.assert_array_equal(limits, [[np.nan, np.nan], [58, np.inf], [29, np.inf]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lal.limit([1, np.nan, 3], 0.5), "losses must not hold NaN.*index 1"),
        (lambda: lal.limit(pd.Series([1, None], dtype="Int64"), 0.5), "missing"),
        (lambda: lal.limit(pd.Series([True, None], dtype="boolean"), 0.5), "missing"),
        (lambda: lal.limit(0.3, 0.1), "not their mean"),
        (lambda: lal.limit([1e300], 0.5), "overflows float32"),
        (lambda: lal.limit(["a"], 0.5), "real numbers"),
        (lambda: lal.limit([1j], 0.5), "real numbers"),
        (lambda: lal.band(np.ma.masked_less([1, 2], 2), 0.5), "masked array"),
        (lambda: lal.limit([1, 2], 0.5, upper=1.5), "upper must bound"),
        (lambda: lal.limit([1, 2], 0.5, axis=1), "axis 1"),
        (lambda: lal.limit([1, 2], 0.5, where=[2, 0]), "booleans, or 0 and 1"),
        (lambda: lal.limit(np.ones(3), 0.5, where=np.ones((3, 1), bool)), r"\(3, 1\).*\(3,\)"),
        (lambda: lal.exceedance([1, 2], np.nan), "threshold"),
        (lambda: lal.select([1, 2], 0.5), "candidates, n"),
        (lambda: lal.select([[np.nan]], 0.5), "Every candidate"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
