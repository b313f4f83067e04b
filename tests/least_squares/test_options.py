"""Intercepts, eq. (15) on the ridge path, and rounding to the safe side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax.least_squares import fit, ridge_path
from tests.least_squares.literal import literal_costs, literal_ridge
from tests.least_squares.test_fit import assert_costs, draw
from tests.reference import binomial_room

PENALTIES = [0.0, 0.3, 30.0, 1000.0]


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(60, 3), *(pytest.param(x, marks=pytest.mark.slow) for x in [(40, 2, 3), (30, 45), (9, 2)])]
)
@pytest.mark.parametrize(("tight", "intercept"), [(True, False), (False, True), (True, True)])
def test_ridge_equals_the_printed_formulas(shape, tight, intercept):
    x, y = draw(0, shape)
    x, y, penalties = x + 2 * intercept, y + 5 * intercept, PENALTIES[shape[-1] > shape[0] :]
    path = ridge_path(x, y, penalties, tight=tight, intercept=intercept)
    for row, penalty in enumerate(penalties):
        coef, costs = literal_ridge(
            x.astype(float), y.astype(float), penalty, tight=tight, intercept=intercept
        )
        assert_costs(path.coef[row], coef)
        assert_costs(path.modified_costs[row], costs)


def test_an_intercept_is_a_column_of_ones():
    x, y = draw(1, (60, 3))
    result, (coef, _, _, tight) = fit(x, y + 9, intercept=True), literal_costs(np.c_[x, np.ones(60)], y + 9)
    assert_costs(result.coef, coef)
    assert_costs(result.tight_costs, tight)
    assert_costs(result.predict(x), x @ coef[:3] + coef[3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The least-squares limits")
@pytest.mark.parametrize("size", [0.7, 0.1, 1 / 3, 123.456])
def test_a_constant_cost_is_covered(size):
    x, y = np.broadcast_to(np.eye(2, 1), (19, 2, 1)), np.tile([0, size], (19, 1))
    for result in (fit(x, y), ridge_path(x, y, 1.0)):
        assert size**2 <= float(result.limit(0.1)) <= size**2 * 1.00001


@pytest.mark.slow
def test_a_tight_path_starts_at_the_plain_fit_and_improves_on_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 50))
    y, penalties = x @ rng.normal(size=50) / 10 + rng.normal(size=200), np.r_[0, np.logspace(0, 4, 13)]
    tight, loose = (ridge_path(x, y, penalties, tight=option).limit(0.1) for option in (True, False))
    assert float(tight[0]) == pytest.approx(float(fit(x, y).limit(0.1)), rel=1e-3)
    assert tight.min() < tight[0] and np.all(tight <= loose)


@pytest.mark.guarantee
@pytest.mark.parametrize("tight", [False, True])
def test_an_unpenalised_intercept_keeps_the_level_where_centring_does_not(tight):
    runs = 40_000

    def missed(key):
        x_key, y_key = jax.random.split(key)
        x, y = jax.random.normal(x_key, (20, 1)), 5 + jax.random.normal(y_key, (20,))
        own, mean = ridge_path(x[1:], y[1:], 1e6, intercept=True, tight=tight), y[1:].mean()
        centred = ridge_path(x[1:], y[1:] - mean, 1e6, tight=tight)
        return jnp.array(
            [
                (y[0] - own.predict(x[0])) ** 2 > own.limit(0.1),
                (y[0] - mean - centred.predict(x[0])) ** 2 > centred.limit(0.1),
            ]
        )

    own, centred = lal.monte_carlo(jax.random.key(0), missed, runs).mean
    assert own <= 0.1 + binomial_room(0.1, runs) < centred
