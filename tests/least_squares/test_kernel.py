"""The CPU kernel against a float64 QR, and against XLA's form."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:The least-squares limits are widened")
@pytest.mark.parametrize(
    ("n", "d", "intercept", "masked"), [(61, 1, True, True), (700, 7, True, False), (3001, 24, False, True)]
)
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1, 1e-3]), st.sampled_from([0, 30]))
def test_costs_are_never_below_the_exact_ones_and_close_to_them(n, d, intercept, masked, seed, apart, offset):
    rng = np.random.default_rng(seed)
    x = np.float32(
        (rng.normal(size=(n, 1)) + apart * rng.normal(size=(n, d)) + offset * intercept)
        * 10 ** rng.uniform(-9, 9, d)
    )
    y, where = (
        np.float32(x[:, 0] / x[:, 0].std() + rng.normal(size=n)),
        rng.random(n) < 0.9 if masked else None,
    )
    used = np.ones(n, bool) if where is None else where
    x[~used] = np.nan
    design = np.column_stack([x[used], np.ones((used.sum(), int(intercept)))])
    q = np.linalg.qr(design)[0]
    h, costs = np.square(q).sum(axis=1), np.square(y[used] - q @ (q.T @ y[used]))
    exact = np.where(h < 1 / 7, costs * (1 + 6 * h / (1 - h)), np.inf)
    for fit in (f(x, y, where=where, intercept=intercept) for f in (lal.least_squares.fit, JITTED)):
        assert (fit.modified_costs[used] >= exact).all() and fit.rank == d + intercept
        np.testing.assert_allclose(fit.costs[used], costs, rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(
            design @ np.float64(fit.coef), q @ (q.T @ y[used]), atol=1e-5 / apart * (1 + offset)
        )
    with lal.pure_xla():
        reference = lal.least_squares.fit(x, y, where=where, intercept=intercept)
    assert fit.trusted == reference.trusted
    np.testing.assert_allclose(
        np.median(fit.tight_costs), np.median(reference.tight_costs), rtol=2e-4 / apart
    )


JITTED = jax.jit(lal.least_squares.fit, static_argnames="intercept")


@pytest.mark.filterwarnings("ignore:The least-squares limits are widened")
@pytest.mark.parametrize("fit", [lal.least_squares.fit, JITTED])
def test_dependent_columns_get_the_shortest_coefficients(fit):
    x = np.random.default_rng(0).normal(size=(50, 2)).astype(np.float32)
    found = fit(np.column_stack([x, 2 * x[:, 0]]), 5 * x[:, 0] + x[:, 1])
    np.testing.assert_allclose(found.coef, [1, 1, 2], rtol=1e-5)
    assert found.rank == 2 and np.isfinite(found.tight_costs).all()
