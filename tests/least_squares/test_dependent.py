"""Dependent columns get the costs of a vanishing penalty, unless rounding leaves the rank in doubt."""

import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax.least_squares import fit, interval, ridge_path
from tests.least_squares.literal import literal_ridge
from tests.least_squares.test_fit import assert_costs, draw

X, Y = draw(0, (60, 2))
DUMMIES = np.eye(4, dtype=np.float32)[np.arange(60) % 3]
DESIGNS = {
    "dummies, with an unseen level": (np.c_[X, DUMMIES], True),
    "a rounded sum": (np.c_[X, X.sum(axis=1)], False),
    "a constant": (np.c_[X, np.full(60, 0.1, np.float32)], True),
}


@pytest.mark.parametrize(
    "name", [name if "dummies" in name else pytest.param(name, marks=pytest.mark.slow) for name in DESIGNS]
)
def test_costs_are_those_of_a_vanishing_penalty(name, both_paths):
    x, intercept = DESIGNS[name]
    exact = np.c_[X, X.astype(float).sum(axis=1)] if "sum" in name else x.astype(float)
    result = fit(x, Y, intercept=intercept)
    assert result.trusted and result.rank < x.shape[1] + intercept
    for tight in (False, True):
        coef, costs = literal_ridge(exact, Y.astype(float), 1e-5, tight=tight, intercept=intercept)
        path = ridge_path(x, Y, [0.0, 1e-20], tight=tight, intercept=intercept)
        assert path.trusted.all() and np.isfinite(costs).mean() > 0.8
        for own in (result.tight_costs if tight else result.modified_costs, *path.modified_costs):
            assert_costs(own, costs)
        for own in (result.coef, *path.coef):
            assert_costs(own, coef)


@pytest.mark.slow
@pytest.mark.parametrize("n", [7, 8])
def test_the_modified_costs_then_need_more_than_seven_rows(n, both_paths):
    x = np.c_[np.arange(n) ** 2, np.zeros(n)]
    for result in (fit(x, Y[:n]), ridge_path(x, Y[:n], 0.0)):
        assert np.isfinite(result.modified_costs).any() == (n > 7)


@pytest.mark.parametrize("apart", [1e-6, pytest.param(2e-5, marks=pytest.mark.slow)])
def test_an_untrusted_fit_names_the_columns_at_fault(apart, both_paths):
    frame = pd.DataFrame(np.c_[X, DUMMIES[:, :3]], columns=["age", "height", "red", "green", "blue"])
    frame["inches"] = frame["height"] * 2.54 * (1 + np.float32(apart) * np.sign(Y))
    for call in (fit, lambda *data, **options: ridge_path(*data, [0.0, 9.0], **options)):
        with pytest.warns(lal.UsageWarning, match="the columns 'height', 'inches' of x are nearly dependent"):
            result = call(frame, Y, intercept=True)
        assert not np.ravel(result.trusted)[0] and np.ravel(result.limit(0.2))[0] == np.inf
    assert result.trusted[1]


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e6, 1e9])
def test_two_groups_of_dependent_columns_in_very_different_units(scale, both_paths):
    size = scale * np.exp(X[:, :1] / 3).astype(np.float32)
    x = np.c_[DUMMIES[:, :3], DUMMIES[:, :3] * size, size]
    result, reduced = fit(x, Y, intercept=True), fit(x[:, :6], Y)
    assert_costs(result.tight_costs, reduced.tight_costs)
    assert_costs(interval(x, Y, x, 0.2, intercept=True), interval(x[:, :6], Y, x[:, :6], 0.2))


@pytest.mark.slow
def test_one_measurement_in_two_units_far_from_zero(both_paths):
    height = np.round(170 + 8 * X[:, 0].astype(float), 1)
    x = np.c_[height, height / 2.54]
    expected = fit(x[:, :1], Y, intercept=True).limit(0.2)
    assert_costs(fit(x, Y, intercept=True).limit(0.2), expected)
    assert_costs(ridge_path(x, Y, [0, 1e-6], intercept=True, tight=True).limit(0.2), [expected] * 2)


@pytest.mark.slow
def test_a_query_of_high_leverage_is_still_seen_to_lie_outside_the_span():
    x = np.c_[X[:, 0], X[:, 0] + np.sign(Y) / 300, X[:, 1], X[:, 1]]
    with pytest.warns(lal.UsageWarning, match="outside the span"):
        assert np.isinf(interval(x, Y, [[0, 1, 1, -1]], 0.2)).all()
