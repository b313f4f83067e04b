"""The default candidates of `tune` on columns whose values repeat."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from lal_jax.density import fit_neighbors, tune
from lal_jax.density._floors import floors_of

KEY, N = jax.random.key(0), 600
KERNELS = {"gaussian": 1.0, "epanechnikov": 2.4}


def column(kind, rng):
    normal = rng.normal(size=N)
    tenths = np.round(0.3 * normal, 1)
    rounded_pair = np.round(5 + 0.2 * rng.normal(size=(2, N)), 1).astype(np.float32)
    columns = {
        "counts": rng.poisson(3, N),
        "tenths": tenths,
        "offset": 1000.03 + tenths,
        "strays": np.where(np.arange(N) < 20, 0.3 * normal, tenths),
        "differences": rounded_pair[0] - rounded_pair[1],
        "binary": normal > 0,
        "rare": np.arange(N) < 20,
        "constant": np.full(N, 7),
        "zero-inflated": rng.exponential(size=N) * (np.arange(N) < 40),
        "censored": np.minimum(normal, -1.5),
        "continuous": normal,
    }
    return columns[kind].astype(np.float32)


LEAST = {
    "counts": 1,
    **dict.fromkeys(["tenths", "offset", "strays", "differences"], 0.099),
    **dict.fromkeys(["binary", "rare"], 0.25),
    "constant": 0.00099,
    "zero-inflated": 0.05,
    "censored": 0.02,
}


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("which", ["conformal", "inner", "outer"])
@pytest.mark.parametrize("kind", LEAST)
def test_no_candidate_makes_pinpoints(kind, which, kernel):
    rng = np.random.default_rng(0)
    points, new = column(kind, rng), column(kind, rng)
    tuned = tune(KEY, points, 0.1, kernel=kernel, which=which)
    assert tuned.bandwidths.min() >= KERNELS[kernel] * LEAST[kind]
    assert tuned.model.contains(new[1:], 0.1).mean() > 0.83  # three standard errors
    assert not tuned.model.contains(points.max() + 2 * np.ptp(points) + 0.1, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kind", LEAST)
def test_a_continuous_column_beside_it_keeps_a_sound_bandwidth(kind, kernel):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        points = np.c_[column(kind, rng), column("continuous", rng)]
        tuned = tune(jax.random.key(seed), points, 0.1, kernel=kernel)
        assert tuned.bandwidths[:, 0].min() >= KERNELS[kernel] * LEAST[kind]
        assert 0.1 < tuned.bandwidth[1] < 10
        queries = np.c_[np.full(23, np.median(points[:, 0])), np.r_[-4, 4, np.linspace(-1, 1, 21)]]
        if kind != "binary":  # whose median may be neither value
            assert tuned.model.contains(queries, 0.1).tolist() == [False] * 2 + [True] * 21


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_wrong_pairing_of_categories_is_flagged(kernel):
    for seed in range(8):
        first = np.random.default_rng(seed).integers(0, 2, N)
        points = np.c_[first, first ^ (np.arange(N) < 6)]
        model = tune(jax.random.key(seed), points, 0.1, kernel=kernel).model
        assert model.contains([[0, 0], [1, 1], [0, 1], [1, 0]], 0.1).tolist() == [True, True, False, False]


def tunings(points):
    return [tune(jax.random.key(seed), np.float32(points), 0.1) for seed in range(10)]


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.05, 0.2, 0.5])
@pytest.mark.parametrize("spikes", [[0, 9999], [0, 100], [-999, 0, 999, 9999], 1000 * np.arange(7)])
def test_spikes_among_continuous_values_make_no_grid(spikes, share):
    rng = np.random.default_rng(0)
    points = np.where(rng.random(N) < share, 50 + rng.normal(size=N), rng.choice(spikes, N))
    for tuned in tunings(points):
        assert not tuned.model.contains([-300, -10, 20, 80, 500], 0.1).any()
        assert tuned.model.contains(points[1:], 0.1).mean() > 0.83


@pytest.mark.slow
def test_a_sensor_clipped_at_both_ends_is_not_binary():
    rng = np.random.default_rng(0)
    for tuned in tunings(np.c_[np.clip(0.5 + 2 * rng.normal(size=N), 0, 1), rng.normal(size=N)]):
        assert tuned.bandwidths[:, 0].min() < 0.2  # a binary column has 0.25
        queries = [[0, 0], [1, 0], [-0.4, 0], [1.4, 0], [0, 4]]
        assert tuned.model.contains(queries, 0.1).tolist() == [True, True, False, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [N, (N, 2)])
def test_ties_in_volume_go_to_the_smallest_bandwidth(shape):
    rng = np.random.default_rng(0)
    for points in (rng.choice([1, 2, 3, 5, 6, 7], shape), rng.poisson(2, shape)):
        for tuned in tunings(points):
            cells = np.round(tuned.volumes)
            np.testing.assert_allclose(tuned.volumes, cells, 0.01)
            assert (tuned.bandwidth <= tuned.bandwidths[cells.argmin()]).all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_handful_of_other_values_sets_no_wide_floor(kernel):
    rng = np.random.default_rng(0)
    rare = (np.arange(N) < 4) * np.exp(rng.normal(size=N)) * 1000
    points = np.float32(np.c_[rare, rng.normal(size=N)])
    for seed in range(10):
        model = tune(jax.random.key(seed), points, 0.1, kernel=kernel).model
        assert model.contains([[0, 0], [20, 0], [100, 0], [0, 4]], 0.1).tolist() == [True] + [False] * 3


def test_continuous_columns_have_no_floor():
    normal = np.random.default_rng(0).normal(size=200_000)
    clusters = normal + 1000 * (np.arange(len(normal)) % 2)
    assert len(np.unique(np.float32(normal))) < len(normal)
    points = np.float32(np.c_[normal, normal**3, clusters])
    assert not jax.jit(floors_of)(points[:5000], 1.0).least.any()
    assert not jax.jit(floors_of)(points[:, :2], 1.0).least.any()


@pytest.mark.slow
def test_given_bandwidths_have_no_floor_and_integers_count_by_value():
    counts = np.random.default_rng(0).poisson(3, N)
    assert tune(KEY, counts, 0.1, [0.01, 1.0]).bandwidth == np.float32(0.01)
    np.testing.assert_array_equal(tune(KEY, counts, 0.1).bandwidths, tune(KEY, 1.0 * counts, 0.1).bandwidths)


@pytest.mark.slow
def test_the_second_half_decides_nothing():
    points = column("counts", np.random.default_rng(0))
    second = tune(KEY, np.arange(N), 0.1).model.points[:, 0].astype(int)
    changed = points.copy()
    changed[second] = np.linspace(0, 1, len(second))
    np.testing.assert_array_equal(tune(KEY, points, 0.1).bandwidths, tune(KEY, changed, 0.1).bandwidths)


@pytest.mark.exhaustive
def test_floors_follow_the_units_under_jit_vmap_and_grad():
    rng = np.random.default_rng(0)
    points = np.stack([column(kind, rng) for kind in ("counts", "binary", "zero-inflated", "continuous")], 1)

    def bandwidth(unit):
        return tune(KEY, unit * points[::4], 0.1).bandwidth

    slopes, values = jax.jit(jax.vmap(lambda u: (jax.jacrev(bandwidth)(u), bandwidth(u))))(np.float32([1, 4]))
    np.testing.assert_allclose(values[1], 4 * values[0], 1e-4)
    np.testing.assert_allclose(slopes[0], values[0], 1e-4)


def malignant_flagged(benign, malignant, seed):
    """By the tuned set, by neighbours among its points, and among all; and the tuned set's coverage."""
    held_out, points = np.split(np.random.default_rng(seed).permutation(benign), [100])
    tuned = tune(jax.random.key(seed), points, 0.05).model
    models = tuned, fit_neighbors(tuned.points, 10), fit_neighbors(points, 10)
    flagged = [1 - model.contains(malignant, 0.05).mean() for model in models]
    return *flagged, tuned.contains(held_out, 0.05).mean()


@pytest.mark.slow
@pytest.mark.skipif("LAL_JAX_DATA" not in os.environ, reason="needs the Wisconsin data in LAL_JAX_DATA")
def test_wisconsin_flags_about_as_many_as_nearest_neighbours():
    cases = pd.read_csv(Path(os.environ["LAL_JAX_DATA"]) / "breast_cancer_wisconsin.csv").dropna()
    is_benign = cases.pop("class").to_numpy() == 2
    means = []
    for columns in [(0, 1), (0, 5), (4, 8), (3, 6), (2, 7), (0, 1, 5), (3, 4, 8), range(9)]:
        values = cases.to_numpy(int)[:, columns]
        splits = [malignant_flagged(values[is_benign], values[~is_benign], seed) for seed in range(20)]
        means.append(np.mean(splits, axis=0))
    tuned, on_same_points, on_all_points, covered = np.transpose(means)
    assert (tuned > on_same_points - 0.03).all()
    assert tuned.mean() > on_all_points.mean() - 0.01  # though they fit on twice as many
    assert (covered > 0.93).all()  # three standard errors
