"""The CPU kernel against a float64 QR, and against XLA's form."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from tests.least_squares.literal import literal_ridge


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


def draw_batch(shapes):
    rng = np.random.default_rng(0)
    x, y, marks, penalties = (rng.random(shape, np.float32) for shape in shapes)
    return x, y, marks < 0.9, penalties * 9


@pytest.mark.parametrize(
    ("inner", "outer"),
    [
        ((0, 0, None, None), (None, 0, None, 0)),
        ((None, 0, None, None), (None, None, 0, None)),
        pytest.param((None, None, None, 0), (0, None, None, None), marks=pytest.mark.slow),
    ],
)
@pytest.mark.cpu_kernels
def test_a_batch_equals_its_members_whatever_they_share(inner, outer):
    def call(x, y, where, penalties):
        path = lal.least_squares.ridge_path(x, y, penalties, where=where, intercept=True, tight=True)
        return path.modified_costs, lal.least_squares.fit(x, y, where=where).tight_costs

    own_shapes = zip(outer, inner, [(70, 3), (70,), (70,), (2,)], strict=True)
    arrays = draw_batch([(2,) * (a == 0) + (67,) * (b == 0) + shape for a, b, shape in own_shapes])
    batch = jax.jit(jax.vmap(jax.vmap(call, inner), outer))(*arrays)
    for i, j in [(0, 0), (0, 66), (1, 0), (1, 40), (1, 65)]:
        own = [x[(i,) * (a == 0) + (j,) * (b == 0)] for x, a, b in zip(arrays, outer, inner, strict=True)]
        for together, alone in zip(batch, call(*own), strict=True):
            np.testing.assert_allclose(together[i, j], alone, rtol=1e-6)


@pytest.mark.cpu_kernels
@pytest.mark.filterwarnings("ignore:The least-squares limits are widened")
@pytest.mark.parametrize("tight", [False, True])
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (9, 2), (13, 21), (70, 9)]), st.booleans())
def test_a_path_is_never_below_the_printed_formula_and_close_to_it(tight, seed, shape, copied):
    rng = np.random.default_rng(seed)
    x, y = (
        np.float32(rng.standard_t(3, shape) * 10 ** rng.uniform(-2, 1, shape[1])),
        rng.normal(size=shape[0]),
    )
    x[:, -1] = 2 * x[:, 0] if copied else x[:, -1]
    path = lal.least_squares.ridge_path(x, np.float32(y), [0.5, 300.0], tight=tight, intercept=True)
    for costs, penalty in zip(path.modified_costs, path.penalties.tolist(), strict=True):
        exact = literal_ridge(
            x.astype(float), np.float32(y).astype(float), penalty, tight=tight, intercept=True
        )[1]
        assert np.all(costs >= exact * (1 - 1e-9))
        np.testing.assert_allclose(costs, exact, rtol=3e-4, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The least-squares limits are widened")
def test_each_column_of_y_gets_its_own_fit(both_paths):
    x, y, keep, penalties = draw_batch([(70, 3), (70, 2), (70,), (4,)])
    fit = lal.least_squares.fit(x, y, where=keep, intercept=True)
    path = lal.least_squares.ridge_path(x, y, penalties, where=keep)
    assert fit.predict(x).shape == y.shape and path.predict(x).shape == (4, *y.shape)
    own = lal.least_squares.fit(x, y[:, 1], where=keep, intercept=True)
    own_path = lal.least_squares.ridge_path(x, y[:, 1], penalties, where=keep)
    np.testing.assert_allclose(fit.limit([0.2, 0.5])[1], own.limit([0.2, 0.5]), rtol=1e-5)
    np.testing.assert_allclose(fit.predict(x)[:, 1], own.predict(x), rtol=1e-5)
    np.testing.assert_allclose(path.limit(0.2)[:, 1], own_path.limit(0.2), rtol=1e-5)
    np.testing.assert_allclose(path.predict(x)[..., 1], own_path.predict(x), rtol=1e-5)


@pytest.mark.cpu_kernels
def test_a_cpu_compiles_no_factorisation_and_xla_factors_a_shared_x_once():
    x, y, _, penalties = draw_batch([(70, 3), (11, 70), (), (4,)])

    def program():
        call = jax.vmap(lambda x, y: lal.least_squares.ridge_path(x, y, penalties).coef, (None, 0))
        return jax.jit(call).lower(x, y).as_text()

    assert "lapack" not in program()
    with lal.pure_xla():
        calls = [line for line in program().splitlines() if "custom_call @lapack" in line]
        assert calls and not any("11x" in line for line in calls) and "11x70x3" not in program()


@pytest.mark.slow
def test_a_gradient_in_the_penalty_needs_no_distinct_singular_values():
    x, y = np.tile(np.eye(2, dtype=np.float32), (20, 1)), np.arange(40, dtype=np.float32)
    limit = jax.jit(lambda penalty: lal.least_squares.ridge_path(x, y, penalty).limit(0.2))
    assert float(jax.grad(limit)(5.0)) == pytest.approx(float(limit(5.1) - limit(4.9)) / 0.2, rel=1e-2)
