"""The tuned fit against its definition in float64."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax.least_squares import tune
from tests.least_squares.literal import (
    fixed_rows,
    literal_choice,
    literal_interval,
    literal_tuned,
    with_ones,
)
from tests.least_squares.test_fit import assert_costs, draw
from tests.least_squares.test_interval import assert_holds_closely

KEY, PENALTIES = jax.random.key(0), np.float32([0.01, 0.3, 3, 30, 300, 3000])
X, Y = draw(0, (60, 4))
X, Y = X * np.float32([1, 30, 0.1, 1]) + 2, Y + 3 * draw(1, (60, 1))[0][:, 0]


def assert_follows_its_definition(x, y, penalties=PENALTIES, **options):
    fit = tune(KEY, x, y, penalties, **options)
    pilot, intercept = np.asarray(fit.pilot), options.get("intercept", False)
    scales, errors = literal_choice(x[pilot], y[pilot], penalties, **options)
    assert fit.trusted and pilot.sum() == len(x) // 3 and np.array_equal(fit.where, ~pilot)
    np.testing.assert_allclose(fit.scales, scales, rtol=1e-5)
    assert errors[penalties == fit.penalty] <= errors.min() * (1 + 1e-4)

    design, y = with_ones(x, intercept), y.astype(float)
    fixed = fixed_rows(design, y, pilot, float(fit.penalty) ** 0.5 * scales)
    coef, tight = literal_tuned(design[~pilot], y[~pilot], fixed)
    assert_costs(fit.predict(x), design @ coef)
    assert_costs(fit.tight_costs[~pilot], tight)
    assert np.all(fit.tight_costs[~pilot] >= tight) and np.isinf(fit.tight_costs[pilot]).all()
    assert fit.limit(0.5) == np.sort(fit.tight_costs)[np.ceil((len(tight) + 1) / 2).astype(int) - 1]
    exact = [literal_interval(design[~pilot], y[~pilot], query, 0.2, fixed) for query in design[:2]]
    assert_holds_closely(fit.interval(x[:2], 0.2), exact)


@pytest.mark.parametrize(
    ("intercept", "scale"),
    [(True, True), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(False, True), (True, False)])],
)
def test_it_equals_appended_rows_and_refitting(intercept, scale):
    assert_follows_its_definition(X, Y, intercept=intercept, scale=scale)


@pytest.mark.slow
def test_more_columns_than_rows():
    assert_follows_its_definition(*draw(2, (30, 40)), PENALTIES[4:], intercept=True)


def test_dummies_with_a_level_that_the_pilot_lacks():
    levels = np.where(np.asarray(tune(KEY, X, Y, PENALTIES, intercept=True).pilot), 0, 1) + np.arange(60) % 3
    assert_follows_its_definition(np.eye(4, dtype=np.float32)[levels], Y, intercept=True)


def test_only_the_pilot_chooses():
    fit = tune(KEY, X, Y, PENALTIES, intercept=True)
    x, y = np.where(fit.pilot[:, None], X, X[::-1] * 5), np.where(fit.pilot, Y, X[:, 1])
    other = tune(KEY, x, y, PENALTIES, intercept=True)
    assert other.penalty == fit.penalty and np.array_equal(other.scales, fit.scales)


@pytest.mark.slow
def test_units_change_nothing():
    units = np.float32([1e-12, 1, 1e12, 7])
    plain, scaled = tune(KEY, X, Y, intercept=True), tune(KEY, X * units, Y * 1e9, intercept=True)
    assert scaled.trusted and float(scaled.penalty) == pytest.approx(float(plain.penalty), rel=1e-4)
    assert_costs(scaled.limit(0.2) / 1e18, plain.limit(0.2))
    assert_costs(np.divide(scaled.interval(X * units, 0.2), 1e9), plain.interval(X, 0.2))


@pytest.mark.slow
def test_masks_and_columns_of_y_change_nothing_else():
    keep, columns = np.arange(60) % 7 > 0, np.c_[Y, X[:, 0] + Y / 99]
    together = tune(KEY, np.where(keep[:, None], X, np.nan), columns, where=keep, intercept=True)
    assert together.penalty[0] != together.penalty[1]
    for place, y in enumerate(columns.T):
        alone = tune(KEY, X[keep], y[keep], intercept=True)
        assert_costs(together.penalty[place], alone.penalty)
        assert_costs(together.limit([0.2, 0.4])[place], alone.limit([0.2, 0.4]))
        assert_costs(together.predict(X)[:, place], alone.predict(X))
        assert_costs(together.interval(X, 0.2).high[:, place], alone.interval(X, 0.2).high)


@pytest.mark.slow
def test_a_pickle_keeps_the_intervals_and_the_columns():
    frame = pd.DataFrame(X, columns=list("abcd"))
    fit = tune(KEY, frame, Y, PENALTIES, intercept=True)
    again = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(again.interval(frame, 0.2), fit.interval(frame, 0.2))
    with pytest.warns(lal.UsageWarning, match="columns in different orders"):
        again.interval(frame[list("badc")], 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 5])
def test_too_few_rows_give_no_finite_answer(n):
    with pytest.warns(lal.UsageWarning, match="too few|want of data"):
        fit = tune(KEY, X[:n], Y[:n], intercept=True)
        assert fit.limit(0.1) == np.inf and np.isinf(fit.interval(X[0], 0.1)).all()


@pytest.mark.slow
def test_a_bad_traced_penalty_gives_nan():
    fit = jax.jit(lambda penalties: tune(KEY, X, Y, penalties))(np.float32([1, -1]))
    assert np.isnan([fit.limit(0.2), fit.penalty, *fit.interval(X[0], 0.2)]).all()


@pytest.mark.slow
def test_the_default_penalties_reach_the_plain_fit():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 3000))
    x, y = np.c_[a, a + 0.003 * b], 3 * b + noise
    with jax.enable_x64():
        assert tune(KEY, x, y).limit(0.1) < 1.1 * lal.least_squares.fit(x, y).limit(0.1)


@pytest.mark.slow
def test_the_default_penalties_leave_wide_data_a_limit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 5)) @ rng.normal(size=(5, 300)) + 0.1 * rng.normal(size=(90, 300))
    y = x[:, :5].sum(axis=1) + 0.3 * rng.normal(size=90)
    limits = [tune(key, x, y, intercept=True).limit(0.1) for key in jax.random.split(KEY, 20)]
    assert max(limits) < y.var() / 10


@pytest.mark.slow
def test_a_gradient_in_x_outside_jit():
    assert np.isfinite(jax.grad(lambda x: tune(KEY, x, Y).limit(0.2))(X)).all()
