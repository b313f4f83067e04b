"""Float32 costs against the printed formulas in float64, where rounding does the most harm."""

import math

import jax
import numpy as np
import pytest

import lal_jax as lal
from tests.least_squares.literal import fixed_rows, literal_costs, literal_ridge, literal_tuned, with_ones

pytestmark = pytest.mark.filterwarnings("ignore:The least-squares limits are widened")


def awkward_data(seed, shape):
    """Heavy tails, columns that are correlated or far from zero, and a signal far above the noise."""
    rng = np.random.default_rng(seed)
    common = rng.choice([0, 3, 100]) * rng.normal(size=(shape[0], 1)) + rng.choice([0, 3, 50])
    x = np.float32((rng.standard_t(3, shape) + common) * 10 ** rng.uniform(-2, 1, shape[1]))
    signal = rng.choice([0, 3, 100]) * x[:, 0] / x[:, 0].std()
    return x, np.float32(signal + rng.standard_t(3, shape[0]))


def assert_never_below(costs, exact):
    assert np.all(np.asarray(costs, float) >= exact * (1 - 1e-9))


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4])
def test_a_leverage_just_under_its_bound_does_not_lower_the_tight_cost(both_paths, gap):
    leverage = (math.sqrt(2) - 1) * (1 - gap)
    for seed in range(20):
        x, y = np.random.default_rng(seed).normal(size=(2, 12))
        x[0] = math.sqrt(leverage / (1 - leverage)) * np.linalg.norm(x[1:])
        x, y = np.float32(x[:, None]), np.float32(y)
        exact = literal_costs(x, y)[3]
        path = lal.least_squares.ridge_path(x, y, 0.0, tight=True)
        for costs in (lal.least_squares.fit(x, y).tight_costs, path.modified_costs):
            assert_never_below(costs, exact)
            assert costs[0] < exact[0] * (1 + 2e-5 / gap)


@pytest.mark.parametrize(("shape", "intercept"), [((20, 4), False), ((70, 3), True)])
def test_fits_and_paths_of_awkward_data_are_never_below_the_exact_costs(both_paths, shape, intercept):
    penalties, excesses = [2.0**-7, 300.0], []
    for seed in range(30):
        x, y = awkward_data(seed, shape)
        fit = lal.least_squares.fit(x, y, intercept=intercept)
        path = lal.least_squares.ridge_path(x, y, penalties, intercept=intercept, tight=True)
        exact = [
            *literal_costs(with_ones(x, intercept), y)[2:],
            *(
                literal_ridge(x.astype(float), y.astype(float), p, tight=True, intercept=intercept)[1]
                for p in penalties
            ),
        ]
        for costs, own in zip(
            [fit.modified_costs, fit.tight_costs, *path.modified_costs], exact, strict=True
        ):
            assert_never_below(costs, own)
            is_finite = np.isfinite(own)
            excesses += list(np.asarray(costs)[is_finite] / own[is_finite] - 1)
    assert np.median(excesses) < 1e-3  # what `trusted` allows


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize(
    ("x_powers", "y_power"),
    [([-60] * 3, 0), ([0, 0, -60], 0), ([-50] * 3, 0), ([0] * 3, -50), ([0] * 3, -53)],
)
def test_squares_that_underflow_lower_no_cost(both_paths, x_powers, y_power, tight):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = np.float32(rng.normal(size=(150, 3)))
        y = np.float32(x.sum(axis=1) + rng.normal(size=150))
        exact = literal_costs(x, y)[2 + tight] * 4.0**y_power
        x, y = np.ldexp(x, x_powers), np.ldexp(y, y_power)
        fit, path = lal.least_squares.fit(x, y), lal.least_squares.ridge_path(x, y, 0.0, tight=tight)
        assert fit.trusted and path.trusted
        for costs in (fit.tight_costs if tight else fit.modified_costs, path.modified_costs):
            assert_never_below(costs, exact)
            assert np.quantile(costs, 0.9) < np.quantile(exact, 0.9) * (1 + 1e-3)


def test_a_tuned_fit_of_awkward_data_is_never_below_the_exact_costs():
    for seed in range(30):
        x, y = awkward_data(seed, (40, 3))
        fit = lal.least_squares.tune(jax.random.key(seed), x, y, 4.0, scale=False)
        x, y, pilot = x.astype(float), y.astype(float), np.asarray(fit.pilot)
        exact = literal_tuned(x[~pilot], y[~pilot], fixed_rows(x, y, pilot, np.full(3, 2.0)))[1]
        assert_never_below(np.asarray(fit.tight_costs)[~pilot], exact)


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("shape", [(9, 2), (13, 21), (70, 9)])
def test_xlas_path_of_wide_or_dependent_columns_is_never_below_the_exact_costs(tight, shape):
    penalties, excesses = [0.5, 300.0], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = np.float32(rng.standard_t(3, shape) * 10 ** rng.uniform(-2, 1, shape[1]))
        y = np.float32(rng.normal(size=shape[0]))
        if seed % 2:
            x[:, -1] = 2 * x[:, 0]
        with lal.pure_xla():
            path = lal.least_squares.ridge_path(x, y, penalties, tight=tight, intercept=True)
        for costs, penalty in zip(path.modified_costs, penalties, strict=True):
            exact = literal_ridge(x.astype(float), y.astype(float), penalty, tight=tight, intercept=True)[1]
            assert_never_below(costs, exact)
            is_finite = np.isfinite(exact)
            excesses += list(np.asarray(costs)[is_finite] / exact[is_finite] - 1)
    assert np.median(excesses) < 1e-3  # what `trusted` allows
