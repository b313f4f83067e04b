"""Very large and very small numbers give the right answer, or say that they do not."""

import itertools
import warnings

import jax
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import least_squares as ls

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3)).astype(np.float32)
Y = (X @ [1, 2, 3] + RNG.normal(size=200)).astype(np.float32)
FITS = {"fit": ls.fit, "ridge_path": lambda x, y, **options: ls.ridge_path(x, y, 0.0, **options)}


@pytest.mark.parametrize("intercept", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FITS)
def test_least_squares_is_right_or_not_trusted(name, intercept, both_paths):
    plain = FITS[name](X, Y, intercept=intercept)
    limit, fitted = float(plain.limit(0.1)), np.asarray(plain.predict(X))
    for x_power, y_power in itertools.product([-115, -83, -59, 0, 40, 81, 116], range(-72, 70, 3)):
        x, y = np.ldexp(X, x_power), np.ldexp(Y, y_power)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lal.UsageWarning)
            scaled = FITS[name](x, y, intercept=intercept)
            own_limit = float(scaled.limit(0.1)) / 4.0**y_power
        own_fitted = np.asarray(scaled.predict(x), float) / 2.0**y_power
        if scaled.trusted:
            assert own_limit == pytest.approx(limit, rel=1e-3), (x_power, y_power)
            np.testing.assert_allclose(own_fitted, fitted, atol=1e-2)
        elif own_limit != np.inf:
            assert own_limit >= np.quantile((Y - own_fitted) ** 2, 0.9), (x_power, y_power)
        assert scaled.trusted or x_power != 0 or abs(y_power) > 50


@pytest.mark.parametrize("power", [-80, -40, 40, 80])
def test_performance_scales_with_its_input(power):
    errors = np.abs(X[:, 1])
    measure = jax.jit(lambda x, s: lal.performance(x, 0.0, standard_error=s, low=x - s, high=x + s))
    plain, scaled = measure(X[:, 0], errors), measure(np.ldexp(X[:, 0], power), np.ldexp(errors, power))
    for name in set(plain) - {"mse"}:
        unit = 2.0**power if name in ("bias", "empirical_se", "model_se", "width") else 1
        np.testing.assert_allclose(np.array(scaled[name][:2], float) / unit, plain[name][:2], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_measure_that_is_out_of_range_is_told(scale):
    with pytest.warns(lal.UsageWarning, match="mse is out of the range of float32"):
        lal.performance(X[:, 0].astype(float) * scale, 0.0)


def test_data_that_underflow_are_told():
    with pytest.warns(lal.UsageWarning, match="values merge in float32"):
        lal.density.fit_neighbors(X.astype(float) * 1e-50, 5)
