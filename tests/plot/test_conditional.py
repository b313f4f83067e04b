import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lal_jax as lal


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bars(ax):
    return np.array([(bar.get_x(), bar.get_width(), bar.get_height()) for bar in ax.patches]).T


@pytest.mark.parametrize(("n", "alpha", "k"), [(199, 0.2, 160), (9, 0.1, 9), (9, 0.7, 3)])
def test_the_histogram_of_real_limits_follows_the_drawn_law(n, alpha, k):
    coverages = lal.limit(np.random.default_rng(0).random((20_000, n)), alpha)
    ax, law = lal.plot.conditional_coverage(coverages, n, alpha), stats.beta(k, n + 1 - k)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, law.pdf(x))
    left, width, height = bars(ax)
    np.testing.assert_allclose(np.cumsum(width * height), law.cdf(left + width), atol=0.02)


def test_shares_of_a_test_set_show_no_comb():
    heights = bars(lal.plot.conditional_coverage(np.repeat(np.arange(700, 900) / 1000, 9), 99, 0.2))[2]
    np.testing.assert_allclose(heights[1:], 5)


def test_an_infinite_limit_has_its_law_at_one():
    ax = lal.plot.conditional_coverage(np.ones(30), 5, 0.1)
    left, width, height = bars(ax)
    assert list(ax.lines[0].get_xdata()) == [1, 1] and "infinite" in legend(ax)[0]
    assert (left[-1] + width[-1], width[-1] * height[-1]) == pytest.approx((1, 1))


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda methods: list(methods.values())])
def test_methods_and_nan(form):
    methods = {"a": [0.7, 0.8, np.nan], "_b": [np.nan] * 3}
    given = form(methods)
    ax = lal.plot.conditional_coverage(given, 99, 0.2, labels=list(methods) if type(given) is list else None)
    assert legend(ax)[1:3] == ["a: mean 75.0%, 1 NaN left out", "_b: 3 NaN left out"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([80, 90], 9, 0.2), "between 0 and 1"),
        (([np.nan], 9, 0.2), "all NaN"),
        (({}, 9, 0.2), "empty"),
        ((np.ones((100, 2)), 9, 0.2), "transpose"),
        ((np.ones((2, 2, 2)), 9, 0.2), "one number for each data set"),
        (([0.8], 0.2, 9), "n must be a whole number"),
        (([0.8], 9, [0.1, 0.2]), "alpha must be a single"),
        (([0.8], 9, 1.5), "alpha"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lal.plot.conditional_coverage(*arguments)


@pytest.mark.parametrize("count", [2, 12])
def test_several_methods_are_outlines_of_their_own_colours(count):
    methods = {f"m{i}": [0.7, 0.8, np.nan] for i in range(count)}
    ax = lal.plot.conditional_coverage(methods, 99, 0.2)
    assert not any(outline.get_fill() for outline in ax.patches)
    assert len({outline.get_edgecolor() for outline in ax.patches}) == count
    if count > 10:
        assert [tick.get_text() for tick in ax.figure.axes[-1].get_yticklabels()] == list(methods)
        assert "all methods: mean 75.0%, 12 NaN left out" in legend(ax)
