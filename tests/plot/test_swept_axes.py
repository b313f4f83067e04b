"""Pictures of many values. The truth is the values that were given, and where they land on the page."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba

import lal_jax as lal


def penalties(count):
    return np.r_[0, np.logspace(-4, 3, count - 1)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(count):
    return lal.curve(np.arange(1.0, 20) * np.arange(1, count + 1)[:, None])


def steps(ax):
    return [line for line in ax.lines if line.get_drawstyle() == "steps-post"]


DRAW = {
    "sweep": lambda x, n: lal.plot.sweep(x, np.ones(n)),
    "risk": lambda x, n: lal.plot.risk(x, np.zeros((n, 200)), 0.1, 0.1),
    "power": lambda x, n: lal.plot.power(x, np.full(n, 0.5), k=1),
}


@pytest.mark.parametrize("plot", DRAW)
@pytest.mark.parametrize("count", [3, 12, 50])
def test_zero_stands_about_a_step_before_the_rest(plot, count):
    values = penalties(count)
    ax = DRAW[plot]({"penalty": values}, count)
    ax.figure.draw_without_rendering()
    gaps = np.diff(ax.transData.transform(np.c_[values, np.ones(count)])[:, 0])
    np.testing.assert_allclose(gaps[1:], gaps[1])
    assert gaps[0] == pytest.approx(max(gaps[1], gaps[1:].sum() / 8))
    assert ax.get_xlabel() == "penalty" and ax.get_xticks()[0] == 0
    boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.arange(50), "linear"),
        (np.linspace(0.001, 1, 50, dtype=np.float32), "linear"),
        ([-1, 1, 10, 100], "linear"),
        ([0, 2, 3], "linear"),
        ([0, 1], "linear"),
        ([30, 100, 300], "log"),
        (np.float32([0, 0.1, 1]), "symlog"),
    ],
)
def test_the_values_choose_the_scale(values, scale):
    ax = DRAW["power"](pd.Series(values, name="size"), len(values))
    assert (ax.get_xscale(), ax.get_xlabel()) == (scale, "size")


def test_a_later_sweep_does_not_hide_an_earlier_zero():
    ax = lal.plot.sweep([0, 1, 100], [1, 2, 3])
    lal.plot.sweep([0.01, 1, 100], [1, 2, 3], ax=ax)
    assert ax.get_xscale() == "symlog" and ax.get_xlim()[0] <= 0
    assert lal.plot.sweep([0, 1, 100], [1, 2, 3], log=False).get_xscale() == "linear"


@pytest.mark.parametrize("count", [3, 12, 50])
def test_each_curve_has_the_colour_of_its_value_on_the_bar(count):
    values = penalties(count)[::-1]
    ax = lal.plot.curve(curves(count), values={"penalty": values}, alpha=0.1, histogram=count == 3)
    bar = ax.figure.axes[-1]
    heights = (bar.transData + bar.transAxes.inverted()).transform(np.c_[np.zeros(count), values])[:, 1]
    colours = [to_rgba(line.get_color()) for line in steps(ax)]
    np.testing.assert_allclose(colours, bar.collections[-1].cmap(heights), atol=0.01)
    assert len(set(colours)) == count and bar.get_ylabel() == "penalty"
    assert legend(ax)[0] == f"limits: 18 to {18 * count}" and len(legend(ax)) == 4


def test_many_curves_without_values():
    names = [f"model {i}" for i in range(12)]
    ax = lal.plot.curve(curves(12), labels=names, alpha=0.01)
    assert [tick.get_text() for tick in ax.figure.axes[-1].get_yticklabels()] == names
    assert len({line.get_color() for line in steps(ax)}) == 12 and legend(ax)[0] == "limits: all infinite"
    assert legend(lal.plot.curve(curves(6), labels=names[:6], alpha=0.1))[1] == "model 1: limit 36"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "each of the 3 curves"),
        ([1, 2, np.inf], "finite"),
        ({"a": [1, 2, 3], "b": [1, 2, 3]}, "one entry"),
        (np.ones((3, 1)), "one axis"),
        (3.0, "list or array"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lal.plot.curve(curves(3), values=values)


def test_a_legend_with_no_room_goes_below_unless_the_figure_would_cut_it_off():
    grid, limits = lal.grid(a=[1, 2], b=[1, 2]), [1, 2, 3, 4]
    ax = lal.plot.sweep(grid, limits, pick=0)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.y0 >= 0 and box.y1 <= ax.xaxis.label.get_window_extent().y0
    ax = lal.plot.sweep(grid, limits, pick=0, ax=plt.subplots()[1])
    assert ax.get_legend().get_window_extent().y0 > ax.bbox.y0


def search(grid):
    def step(point, w, batch):
        return w - point["rate"] * (w - 1 + sum(point.values()) / 100)

    def losses(point, w):
        return (w - 1 + jnp.linspace(-0.1, 0.1, 100)) ** 2

    return lal.tune(lambda point: jnp.zeros(()), step, losses, grid, lambda i: jnp.zeros(()), 0.1, n_steps=64)


@pytest.mark.slow
def test_a_search_shows_which_points_ended_early():
    best = search(lal.grid(rate=np.r_[0, np.logspace(-3, -1, 11)], fixed=[1.0]))
    ax, table = lal.plot.sweep(best), best.table()
    lines = {line.get_label(): line for line in ax.lines}
    is_dropped = table.outcome == "dropped"
    for name, rows in [("dropped early", table[is_dropped]), ("finished", table[~is_dropped])]:
        np.testing.assert_allclose(lines[name].get_xydata(), rows[["rate", "score"]], rtol=1e-6)
    assert lines["dropped early"].get_markersize() >= 7
    assert lines["dropped early"].get_markerfacecolor() != "none"
    score = ax.lines[-1].get_ydata()[0]
    assert legend(ax)[-1] == f"pick: ranked by its score of {score:.3g}; its limit is {best.limit:.3g}"
    assert lines["dropped early"].get_marker() != lines["finished"].get_marker()
    assert ax.get_xlabel() == "rate" and ax.lines[-1].get_xdata() == pytest.approx([best.point["rate"]])

    dropped, _ = lal.plot.sweep(best, by=("rate", "fixed")).collections
    np.testing.assert_allclose(np.sort(dropped.get_array()), np.sort(table.score[is_dropped]))
    with pytest.raises(TypeError, match="leave out limits"):
        lal.plot.sweep(best, table.score)
    with pytest.raises(TypeError, match="limits is missing"):
        lal.plot.sweep([1, 2])


@pytest.mark.slow
def test_a_search_of_three_axes_needs_a_choice_and_its_row_numbers_do_not_touch():
    best = search(lal.grid(rate=np.logspace(-3, -1, 6), a=[0.0, 1.0], b=[0.0, 1.0]))
    with pytest.raises(ValueError, match="one or two of them with by"):
        lal.plot.sweep(best)
    ax = lal.plot.tuning(best)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert boxes and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
