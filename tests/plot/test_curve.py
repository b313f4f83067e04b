import matplotlib.pyplot as plt
import numpy as np
import pytest

import lal_jax as lal

INFINITE = r"no finite limit at a smaller $\alpha$"


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_steps_mean_and_infinite_sign():
    ax = plt.subplots()[1]
    assert lal.plot.curve(lal.curve([6, 1, 2, 99], where=[True, True, True, False]), ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [1, 0.75], [2, 0.5], [6, 0.25]])
    assert ax.lines[1].get_xdata()[0] == 3
    assert legend(ax) == ["mean loss", INFINITE]


def test_a_bounded_loss_has_no_infinite_sign():
    ax = lal.plot.curve({"a": lal.curve([1, 2], upper=5), "b": lal.curve([3], upper=5)}, mean=False)
    assert legend(ax) == ["a", "b"]


@pytest.mark.parametrize(("losses", "scale"), [([0.1, 1, 10], "log"), ([0, 1, 10], "symlog")])
def test_log_axis_and_histogram_keep_every_loss(losses, scale):
    ax = lal.plot.curve(lal.curve(losses), log=True, histogram=True)
    assert ax.get_xscale() == scale
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_a_curve_with_no_finite_step_still_draws():
    assert INFINITE in legend(lal.plot.curve(lal.curve([np.inf, np.inf])))


def test_a_zoom_marks_the_limit_at_the_chosen_alpha():
    losses = np.arange(1, 100)
    ax = lal.plot.curve(lal.curve([losses, 2 * losses]), alpha=0.05, max_alpha=0.2, mean=False)
    assert legend(ax)[:3] == ["limit: 95", "limit: 190", r"$\alpha$ = 5%"]
    assert 60 < ax.get_xlim()[0] < 80 and ax.get_ylim()[1] == pytest.approx(0.204)
    assert "limit: inf" in legend(lal.plot.curve(lal.curve(losses), alpha=0.001))


def test_bad_input():
    with pytest.raises(TypeError, match=r"lal\.curve"):
        lal.plot.curve(np.ones(3))
    with pytest.raises(ValueError, match="labels"):
        lal.plot.curve(lal.curve(np.ones((2, 3))), labels="one")


def test_the_loss_axis_has_ticks_only_once_a_limit_is_finite():
    infinite = lal.curve([np.inf, np.inf])
    ax = lal.plot.curve(infinite, alpha=0.1)
    assert not ax.get_xticklabels()
    assert lal.plot.curve(lal.curve([1, 2]), ax=ax).get_xticklabels()
    assert lal.plot.curve(infinite, ax=ax).get_xticklabels()
