"""Intervals against refitting with the query added."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax.least_squares import interval
from tests.least_squares.literal import fixed_rows, literal_interval, with_ones
from tests.least_squares.test_fit import draw

X, Y = draw(0, (39, 3))
QUERIES = draw(1, (4, 3))[0] * np.float32([[0], [1], [1], [30]])


def assert_holds_closely(found, exact):
    """It may be wider by rounding, and never narrower."""
    (low, high), (exact_low, exact_high) = found, np.transpose(exact)
    assert np.all(low <= exact_low + 1e-7) and np.all(high >= exact_high - 1e-7)
    assert np.all(high - low <= (exact_high - exact_low) * 1.001)


@pytest.mark.parametrize(
    ("penalty", "intercept"),
    [
        (3.0, True),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.0, False), (0.0, True), (1e4, False)]),
    ],
)
def test_it_equals_refitting_with_the_query_added(penalty, intercept):
    x, y, queries = X + 3 * intercept, Y + 20 * intercept, QUERIES + 3 * intercept
    found = interval(x, y, queries, [0.1, 0.3], penalty=penalty, intercept=intercept)
    design, roots = with_ones(x, intercept), np.pad(np.full(3, penalty**0.5), (0, int(intercept)))
    fixed = fixed_rows(design, y, [], roots)
    for level, alpha in enumerate([0.1, 0.3]):
        exact = [literal_interval(design, y, query, alpha, fixed) for query in with_ones(queries, intercept)]
        assert_holds_closely([end[:, level] for end in found], exact)


@pytest.mark.slow
def test_more_columns_than_rows():
    (x, y), queries = draw(2, (19, 30)), draw(3, (2, 30))[0]
    fixed = fixed_rows(x, y, [], np.full(30, 2.0))
    exact = [literal_interval(x, y, query, 0.2, fixed) for query in queries]
    assert_holds_closely(interval(x, y, queries, 0.2, penalty=4.0), exact)


@pytest.mark.slow
def test_masks_and_columns_of_y_change_nothing_else():
    keep, columns = np.arange(39) % 5 > 0, np.c_[Y, 3 - 2 * Y]
    spoilt = np.where(keep[:, None], X, np.nan)
    low, high = interval(spoilt, columns, QUERIES, [0.2], where=keep, intercept=True)
    own_low, own_high = interval(X[keep], Y[keep], QUERIES, 0.2, intercept=True)
    assert low.shape == (4, 2, 1)
    np.testing.assert_allclose(low[..., 0], np.c_[own_low, 3 - 2 * own_high], atol=1e-3)
    np.testing.assert_allclose(high[..., 0], np.c_[own_high, 3 - 2 * own_low], atol=1e-3)


@pytest.mark.slow
def test_dummies_and_an_unseen_level():
    levels = np.eye(4, dtype=np.float32)
    x = levels[np.arange(39) % 3]
    with pytest.warns(lal.UsageWarning, match="outside the span .* 1 in all, and first row 3"):
        low, high = interval(x, Y, levels, 0.2, intercept=True)
    assert (low[3], high[3]) == (-np.inf, np.inf)
    np.testing.assert_allclose((low[:3], high[:3]), interval(x[:, :3], Y, levels[:3, :3], 0.2), atol=1e-3)
    assert np.isfinite(interval(x, Y, levels, 0.2, intercept=True, penalty=1.0)).all()


@pytest.mark.slow
def test_a_row_of_leverage_one_counts_against_both_ends():
    x, queries = np.c_[X, np.arange(39) == 7], np.c_[QUERIES, np.zeros(4)]
    others = np.arange(39) != 7
    # k is 3 among the 39 rows, and so 2 among the other 38.
    expected = interval(X[others], Y[others], QUERIES, 4 / 39)
    np.testing.assert_allclose(interval(x, Y, queries, 6 / 40), expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The least-squares limits")
def test_ties_at_the_ends_stay_inside():
    y = np.tile(np.float32([0.1, 0.7]), 20)
    low, high = interval(np.ones((40, 1)), y, [[1.0]], 0.2)
    assert low <= y[0] and high >= y[1]
    low, high = interval(X, X @ np.float32([1, 2, 3]), QUERIES, 0.2)
    assert np.all((low <= QUERIES @ [1, 2, 3]) & (high >= QUERIES @ [1, 2, 3]))


def test_too_few_rows_give_the_whole_line():
    with pytest.warns(lal.UsageWarning, match="39 rows are compared with a query, and these levels need 49"):
        low, high = interval(X, Y, QUERIES, [0.04, 0.01], intercept=True)
    assert np.all(low == -np.inf) and np.all(high == np.inf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: interval(X, Y, QUERIES[:, :2], 0.1, intercept=True), "x_new must end in"),
        (lambda: interval(X, Y, QUERIES * np.nan, 0.1, intercept=True), "x_new must be finite"),
        (lambda: interval(X, Y, QUERIES, 0.1, penalty=-1), "penalty must be finite"),
        (lambda: interval(X, Y, QUERIES, 0.1, penalty=[1, 2]), "penalty must be a single"),
        (lambda: interval(*draw(0, (9, 2, 3)), QUERIES, 0.1), r"x must be \(n, d\), with one row"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_columns_are_compared_by_name():
    x, queries = pd.DataFrame(X, columns=list("abc")), pd.DataFrame(QUERIES, columns=list("abd"))
    with pytest.warns(lal.UsageWarning, match="'c' in x and 'd' in x_new"):
        interval(x, Y, queries, [0.1, 0.3], intercept=True)


@pytest.mark.slow
def test_a_bad_traced_value_spoils_only_its_own_results():
    call = jax.jit(lambda q, alpha, penalty: interval(X, Y, q, alpha, penalty=penalty).low)
    queries = jnp.asarray(QUERIES).at[0, 0].set(jnp.nan)
    expected = np.ones((4, 2), bool)
    expected[1:, 0] = False
    np.testing.assert_array_equal(np.isnan(call(queries, jnp.array([0.2, 1.5]), 0.0)), expected)
    assert np.isnan(call(queries, jnp.array([0.2, 0.2]), -1.0)).all()
