"""The units of the points change no p-value, and a volume that they push out of range is told."""

import math

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lal_jax as lal
from lal_jax.density import fit, fit_neighbors, tune
from tests.density.test_density import KERNELS, KEY, counts_of, kernel_score, refit_counts

UNITS = [1e21, 1e-21, 1e35, 1e-33]


def sample(unit, n=60, d=2):
    """Normal points, and queries of which the first is far out."""
    rows = np.random.default_rng(0).normal(size=(n + 10, d))
    rows[n] = 8
    return np.split((rows * unit).astype(np.float32), [n])


def third_neighbor(squared):
    return -np.log(np.sort(squared)[:, 2])


@pytest.mark.parametrize("d", [2, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_neighbors_in_any_unit(d, both_paths):
    for unit in UNITS:
        points, queries = sample(unit, d=d)
        model = fit_neighbors(points, 3)
        assert counts_of(model, queries)[0] == 1
        np.testing.assert_array_equal(
            counts_of(model, queries), refit_counts(points, queries, third_neighbor)
        )
        np.testing.assert_allclose(model.distance(queries), np.sort(cdist(queries, points))[:, 2], 1e-5)
        np.testing.assert_allclose(model.radii, np.sort(cdist(points, points))[:, 2:4], 1e-5)


def test_a_far_outlier_or_a_large_constant_column_hides_no_gap(both_paths):
    with_outlier, with_column = sample(1.0), sample(1e-21)
    with_outlier[0][0] = 1e30
    for rows in with_column:
        rows[:, 0] = 1e21
    for points, queries in (with_outlier, with_column):
        expected = refit_counts(points, queries, third_neighbor)
        np.testing.assert_array_equal(counts_of(fit_neighbors(points, 3), queries), expected)


@pytest.mark.slow
def test_neighbors_in_extreme_units_of_float64(both_paths):
    points, queries = (x.astype(float) for x in sample(1.0))
    expected = refit_counts(points, queries, third_neighbor)
    with jax.enable_x64():
        for unit in (1e200, 1e-200):
            np.testing.assert_array_equal(
                counts_of(fit_neighbors(points * unit, 3), queries * unit), expected
            )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_in_any_unit(kernel, both_paths):
    for unit in UNITS:
        points, queries = sample(unit)
        expected = refit_counts(points, queries, kernel_score(kernel, 1.25 * unit))
        np.testing.assert_array_equal(counts_of(fit(points, 1.25 * unit, kernel=kernel), queries), expected)


@pytest.mark.exhaustive
def test_a_tree_of_many_points_in_any_unit():
    points, queries = sample(1.0, 6000)
    queries = np.vstack([queries, points[:3000] + np.float32(0.01)])
    expected = [model.p_value(queries) for model in (fit(points, 0.05), fit_neighbors(points, 3))]
    for unit in np.float32([2.0**70, 2.0**-70]):
        models = fit(points * unit, 0.05 * unit), fit_neighbors(points * unit, 3)
        np.testing.assert_array_equal([model.p_value(queries * unit) for model in models], expected)


@pytest.mark.exhaustive
def test_tuning_in_any_unit(both_paths):
    expected = tune(KEY, sample(1.0)[0], 0.2).bandwidth
    for unit in UNITS:
        with pytest.warns(lal.UsageWarning, match="least of volumes is about 10.*model.log_volume"):
            tuned = tune(KEY, sample(unit)[0], 0.2)
        np.testing.assert_allclose(np.asarray(tuned.bandwidth, float) / unit, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "shown"), [(1e3, "inf"), (1e-3, "0")])
def test_the_log_volume_of_a_ball_in_thirty_dimensions(unit, shown):
    """Nine copies of a point: the outer set has 9 K >= 8."""
    model, radius = fit(np.zeros((9, 30)), unit), unit * math.sqrt(2 * math.log(9 / 8))
    exact = 15 * math.log(math.pi) - math.lgamma(16) + 30 * math.log(radius)
    with pytest.warns(lal.UsageWarning, match=rf"10\^{exact / math.log(10):.0f},.* as {shown}. log_volume"):
        model.estimate_volume(KEY, [0.2, 0.01], "outer")
    value, error = model.log_volume(KEY, [0.2, 0.01], "outer")
    assert abs(value[0] - exact) < 4 * error[0] < 0.2
    assert (value[1], error[1]) == (np.inf, 0)


@pytest.mark.slow
def test_a_grid_volume_out_of_range_is_told():
    for unit in (1e21, 1e-21):
        with pytest.warns(lal.UsageWarning, match="float32 cannot hold"):
            fit(sample(unit)[0], unit).volume(0.2, resolution=9)
