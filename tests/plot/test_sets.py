"""Pictures of prediction sets."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax.density import fit, fit_neighbors

POINTS = np.random.default_rng(0).normal(size=(60, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("make", [lambda x: fit(x, 0.5), lambda x: fit_neighbors(x, 3)])
def test_axes_take_the_names_of_columns(make):
    frame = pd.DataFrame(POINTS, columns=["$ in $", "age"])
    ax = lal.plot.sets(make(frame), 0.1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$ in \$", "age")
    assert lal.plot.sets(make(frame[["age"]]), 0.1).get_xlabel() == "age"
    assert lal.plot.sets(make(frame["$ in $"]), 0.1).get_xlabel() == r"\$ in \$"
    assert lal.plot.sets(make(pd.Series(POINTS[:, 0])), 0.1).get_xlabel() == "value"
    assert lal.plot.sets(make(pd.DataFrame(POINTS)), 0.1).get_xlabel() == "first coordinate"


def test_a_set_that_reaches_far_beyond_the_points_is_shown_whole():
    model = fit(POINTS * [1, 0.01], 1.0)
    ax = lal.plot.sets(model, 0.1, "outer")
    assert model.contains([0.0, 1.0], 0.1, "outer")
    edges = np.stack(np.meshgrid(np.linspace(*ax.get_xlim()), ax.get_ylim()), axis=-1)
    assert ax.get_ylim()[1] > 1 and not model.contains(edges, 0.1, "outer").any()


@pytest.mark.parametrize("d", [1, 2])
def test_an_outlier_does_not_squash_the_set(d):
    ax = lal.plot.sets(fit(np.r_[POINTS[1:], [[1e4, 0]]][:, :d], 0.5), 0.2)
    assert ax.get_xlim()[1] < 10
    assert legend(ax) == ["conformal set", "points (1 off the scale)"]


@pytest.mark.parametrize("d", [1, 2])
def test_the_whole_space_is_named(d):
    ax = lal.plot.sets(fit(POINTS[:, :d], 1e-4, kernel="epanechnikov"), 0.1)
    assert ax.get_xlim()[1] < 10
    assert legend(ax) == ["conformal set (everywhere)", "points"]
