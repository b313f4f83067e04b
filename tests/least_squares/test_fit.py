import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from lal_jax.least_squares import fit, ridge_path, select
from tests.least_squares.literal import literal_costs, literal_ridge
from tests.reference import binomial_room

pytestmark = pytest.mark.filterwarnings("ignore:The least-squares limits")
SHAPES = [(60, 3), (30, 1), (25, 6), (40, 2, 3), (20, 5, 2), (12, 3, 3)]


def draw(seed, shape):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(5, shape).astype(np.float32)
    return x, (x.sum(axis=-1) + rng.normal(size=shape[:-1])).astype(np.float32)


def assert_costs(actual, expected, rtol=1e-3):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol / 100, equal_nan=False)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from(SHAPES))
def test_equals_the_printed_formulas(seed, shape):
    x, y = draw(seed, shape)
    result = fit(x, y)
    ours = result.coef, result.costs, result.modified_costs, result.tight_costs
    for actual, expected in zip(ours, literal_costs(x, y), strict=True):
        assert_costs(actual, expected)
    assert result.trusted and (result.costs <= result.tight_costs).all()
    assert (result.tight_costs <= result.modified_costs).all()


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 3), (40, 2, 3), (20, 5, 2), (30, 45), (6, 2)])
def test_ridge_equals_the_printed_formula_on_appended_rows(shape):
    x, y = draw(0, shape)
    penalties = [0.0, 0.3, 30.0, 1000.0, 1e5]
    path = ridge_path(x, y, penalties)
    for row, penalty in enumerate(penalties):
        coef, modified = literal_ridge(x.astype(float), y.astype(float), penalty)
        assert_costs(path.coef[row], coef)
        assert_costs(path.modified_costs[row], modified)
    assert np.isfinite(path.modified_costs[-1]).all() == (len(x) > 7)
    assert_costs(path.modified_costs[0], fit(x, y).modified_costs)


@pytest.mark.slow
def test_x64_is_accurate_to_its_own_precision():
    x, y = (a.astype(float) for a in draw(1, (40, 2, 3)))
    with jax.enable_x64():
        assert_costs(fit(x, y).tight_costs, literal_costs(x, y)[3], 1e-10)
        assert_costs(ridge_path(x, y, 2.0).modified_costs, literal_ridge(x, y, 2.0)[1], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 0.1, 3.0, 1e-3, 7e4])
def test_example_2_switches_between_7_and_8_points(scale):
    y = np.random.default_rng(0).random((8, 2)) * scale
    x = np.broadcast_to(scale * np.eye(2), (8, 2, 2))
    assert np.isinf(fit(x[:7], y[:7]).modified_costs).all()
    assert np.isinf(ridge_path(x[:7], y[:7], 0.0).modified_costs).all()
    result = fit(x, y)
    np.testing.assert_allclose(result.modified_costs, result.costs * (1 + 6 / 7), rtol=1e-5)


def test_example_3_has_no_margin():
    y = np.zeros((19, 3), np.float32)
    y[:, 2] = np.random.default_rng(0).random(19)
    result = fit(np.broadcast_to(np.eye(3, 2), (19, 3, 2)), y)
    plain = lal.limit(y[:, 2] ** 2, 0.2)
    assert plain <= result.limit(0.2) == result.limit(0.2, tight=False) <= plain * (1 + 2e-6)  # rounded up


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "expected"), [(19, [0.2828, 0.5118, 0.6903, 0.8559]), (39, [0.2418, 0.4451, 0.6429, 0.8286])]
)
def test_stock_price_tables(n, expected, data_folder):
    from stock_prices import coverages

    np.testing.assert_allclose(coverages(n)[0], expected, atol=5e-5)


@pytest.mark.slow
def test_masked_rows_have_no_effect():
    x, y = draw(2, (60, 3))
    keep = np.arange(60) % 4 != 0
    x[0], y[4] = np.nan, np.inf
    masked, cut = fit(x, y, where=keep), fit(x[keep], y[keep])
    assert_costs(masked.tight_costs[keep], cut.tight_costs)
    assert_costs(masked.limit([0.3, 0.02]), cut.limit([0.3, 0.02]))
    assert_costs(
        ridge_path(x, y, [1.0, 9.0], where=keep).limit(0.3),
        ridge_path(x[keep], y[keep], [1.0, 9.0]).limit(0.3),
    )
    assert fit(x, y, where=np.zeros(60, bool)).limit(0.5) == np.inf


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["copy", "sum", "zero", "wide", "square", "all zero"])
def test_deficient_x_gives_the_shortest_coefficients(kind, both_paths):
    x, y = draw(3, {"wide": (5, 9), "square": (5, 5)}.get(kind, (60, 4)))
    x = np.round(x * 8) * (kind != "all zero")
    x[:, 3] = {"copy": 4 * x[:, 0], "sum": x[:, 0] + x[:, 1], "zero": 0}.get(kind, x[:, 3])
    result, (coef, costs, *_) = fit(x, y), literal_costs(x, y)
    assert_costs(result.coef, coef)
    assert_costs(result.costs, costs)
    assert result.rank == np.linalg.matrix_rank(x)
    assert np.isinf(result.tight_costs).all() == (kind in ("wide", "square"))
    assert_costs(ridge_path(x, y, 0.0).coef, coef)


def test_a_copied_large_column_leaves_a_small_one_alone():
    x, y = draw(4, (60, 2))
    result = fit(x[:, [0, 0, 1]] * np.float32([2**20, 2**20, 2**-20]), y)
    a, b = fit(x, y).coef
    np.testing.assert_allclose(result.coef, [a / 2**21, a / 2**21, b * 2**20], rtol=1e-4)


def test_a_column_that_one_row_uses_makes_that_cost_infinite():
    x, y = draw(5, (60, 3))
    x[:, 2] = np.arange(60) == 7
    result = fit(x, y)
    assert np.flatnonzero(np.isinf(result.tight_costs)).tolist() == [7]
    assert_costs(result.tight_costs, literal_costs(x, y)[3])


def test_scale_alone_changes_nothing():
    x, y = draw(6, (60, 3))
    scaled = fit(x * np.float32([1e-25, 1, 1e25]), y)
    assert scaled.trusted and scaled.rank == 3
    assert_costs(scaled.tight_costs, fit(x, y).tight_costs)


def limits_in_both_precisions(x, y, alpha=(0.5, 0.1, 0.02)):
    for solver in (fit, lambda x, y: ridge_path(x, y, 1e-3)):
        narrow = solver(x, y)
        limit = np.asarray(narrow.limit(alpha))
        with jax.enable_x64():
            yield bool(narrow.trusted), limit, np.asarray(solver(x, y).limit(alpha))


@pytest.mark.slow
@pytest.mark.parametrize(("low", "noise"), [(-1, 0.1), (0, 0.1), (0, 1e-5), (1, 0.1), (100, 0.1)])
def test_a_polynomial_is_accurate_or_says_so_and_errs_upward(low, noise):
    rng = np.random.default_rng(0)
    t = rng.uniform(low, max(low + 1, 1), 500)
    y = np.sin(3 * t) + noise * rng.normal(size=500)
    for trusted, narrow, wide in limits_in_both_precisions(np.vander(t, 8), y):
        assert trusted or low != -1
        if trusted:
            np.testing.assert_allclose(narrow, wide, rtol=1e-3)
        else:
            assert np.all((narrow >= wide) | np.isinf(wide))


@pytest.mark.slow
def test_raw_housing_data_are_trusted_and_accurate(data_folder):
    from _datasets import load

    *columns, y = load("california_housing").to_numpy(float).T
    for trusted, narrow, wide in limits_in_both_precisions(np.column_stack([np.ones_like(y), *columns]), y):
        assert trusted
        np.testing.assert_allclose(narrow, wide, rtol=1e-3)


def test_an_untrusted_fit_warns():
    x, y = draw(7, (60, 3))
    with pytest.warns(RuntimeWarning, match="rounding error"):
        assert not fit(np.c_[x, np.ones(60)], y + 1e5).trusted


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: fit(y, x), "x must be"),
        (lambda x, y: fit(x, y[None]), r"\(60, 3\) and y \(1, 60\)"),
        (lambda x, y: fit(x[:0], y[:0]), "not empty"),
        (lambda x, y: fit(x, y + np.inf), "y must be finite"),
        (lambda x, y: ridge_path(x, y, [1.0, -1.0]), "penalties"),
        (lambda x, y: select([fit(x, y), fit(x[:9], y[:9])], 0.1), "same rows"),
        (lambda x, y: select(fit(x, y), 0.1), "one row"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*draw(0, (60, 3)))


@pytest.mark.slow
def test_bad_traced_values_give_nan():
    x, y = draw(0, (60, 3))
    assert np.isnan(jax.jit(lambda y: fit(x, y).limit(0.2))(np.r_[np.inf, y[1:]]))
    limits = jax.jit(lambda p: ridge_path(x, y, p).limit(0.2))(jnp.array([1.0, -1.0]))
    assert np.isnan(limits).tolist() == [False, True]


def test_select_corrects_for_the_number_of_candidates():
    x, y = draw(8, (60, 3))
    fits, path = [fit(x[:, :d], y) for d in (1, 3)], ridge_path(x, y, [1e4, 0.1])
    assert select(fits, 0.4).limit == fits[1].limit(0.2) and select(path, 0.4).index == 1
    np.testing.assert_array_equal(select(path, 0.4, corrected=False).limits, path.limit(0.4))


def simulate(key, n, noise):
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (n + 1, 3))
    errors = jax.random.cauchy(y_key, (n + 1,)) if noise == "heavy" else jax.random.normal(y_key, (n + 1,))
    return x, x.sum(axis=1) + errors * (x[:, 0] ** 2 if noise == "uneven" else 1)


@pytest.mark.guarantee
@pytest.mark.parametrize("noise", ["normal", "heavy", "uneven"])
def test_simulated_coverage(noise):
    alpha, runs = np.array([0.8, 0.5, 0.2]), 20_000

    def covered(key):
        x, y = simulate(key, 49, noise)
        result, path = fit(x[1:], y[1:]), ridge_path(x[1:], y[1:], [1.0, 100.0])
        cost, ridge_costs = (y[0] - x[0] @ result.coef) ** 2, (y[0] - path.coef @ x[0]) ** 2
        guaranteed = jnp.stack([result.limit(alpha), result.limit(alpha, tight=False)])
        return (
            cost <= lal.limit(result.costs, alpha),
            cost <= guaranteed,
            ridge_costs[:, None] <= path.limit(alpha),
        )

    plain, *guaranteed = lal.monte_carlo(jax.random.key(0), covered, runs).mean
    assert np.all(plain <= 1 - alpha + binomial_room(alpha, runs))
    assert np.all(np.concatenate(guaranteed) >= 1 - alpha - binomial_room(alpha, runs))


@pytest.mark.slow
def test_the_margin_shrinks():
    fits = [fit(*simulate(jax.random.key(0), n, "normal")) for n in (300, 3000, 30_000)]
    margins = [np.max(result.modified_costs - result.costs) for result in fits]
    assert margins[0] > 3 * margins[1] > 9 * margins[2] > 0


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize("power", [4, 8])
def test_scale_alone_does_not_upset_the_ridge_path(d, power):
    x, y = draw(9, (2000, d))
    scaled = x * np.random.default_rng(0).permutation(np.logspace(-power, power, d, dtype=np.float32))
    path = ridge_path(scaled, y, [0.0, 10.0])
    assert path.trusted.all()
    assert_costs(path.limit(0.2)[0], fit(x, y).limit(0.2, tight=False))
    with jax.enable_x64():
        wide = np.asarray(ridge_path(scaled.astype(float), y.astype(float), 10.0).limit(0.2))
    assert_costs(path.limit(0.2)[1], wide)


def test_results_out_of_range_are_untrusted_and_never_too_low():
    x, y = draw(0, (60, 3))
    with lal.pure_xla():  # the kernel's float64 has room for these squares
        tiny = ridge_path(x * 1e-20, y, 0.0)
    for result, least in (
        (fit(x, y * 1e-22), 1e-44),
        (tiny, 9),
        (ridge_path(x, y * 1e30, 1.0), 1e38),
    ):
        assert not result.trusted and float(result.limit(0.2)) > least
