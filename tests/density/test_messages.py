"""What the models warn of, and that their advice can be followed."""

import pickle
import re

import jax
import numpy as np
import pytest

import lal_jax as lal
from lal_jax.density import fit, fit_neighbors, tune

KEY = jax.random.key(0)
POINTS = np.vstack([np.random.default_rng(0).normal(size=(39, 2)), [50, 50]]).astype(np.float32)


@pytest.mark.parametrize("make", [lambda x: fit(x, 0.1), lambda x: fit_neighbors(x, 1)])
def test_asking_about_the_fitted_points_is_told(make):
    model = make(POINTS)
    for queries in (POINTS, POINTS[::-1].tolist(), model.points):
        with pytest.warns(lal.UsageWarning, match="very points .* ask about the rest"):
            model.p_value(queries)
    with pytest.warns(lal.UsageWarning, match="very points"):
        model.contains(POINTS, 0.1)
    model.p_value(np.vstack([POINTS[:-1], [0, 0]]))
    model.p_value(POINTS[:, ::-1])


@pytest.mark.slow
def test_asking_about_the_points_given_to_tune_is_told():
    model = tune(KEY, POINTS, 0.2, [0.5, 1.0]).model
    for same in (model, pickle.loads(pickle.dumps(model))):
        with pytest.warns(lal.UsageWarning, match="very points"):
            same.p_value(POINTS)
    model.p_value(POINTS + 1)


@pytest.mark.slow
def test_tune_names_a_number_of_points_that_is_enough():
    with pytest.warns(lal.UsageWarning, match="n is 37, .* n >= 38"):
        assert np.isinf(tune(KEY, POINTS[:37], 0.05, [1.0]).volumes).all()
    assert np.isfinite(tune(KEY, POINTS[:38], 0.05, [1.0]).volumes).all()


@pytest.mark.slow
def test_tune_does_not_take_its_own_half_for_transposed():
    tune(KEY, POINTS[:2], 0.5, [1.0])


@pytest.mark.parametrize(
    ("call", "ending"),
    [
        (lambda: fit(POINTS, 1.0).p_value(POINTS[:5].T), "is queries transposed?"),
        (lambda: fit(POINTS.T, 1.0).p_value(POINTS[:5]), "were the fitted points transposed?"),
        (lambda: fit(POINTS, 1.0).p_value(np.ones((5, 3))), "with the columns of the fitted points."),
        (lambda: fit(np.tile(POINTS, 15), 1.0).volume(0.1), "Use estimate_volume."),
        (lambda: fit(np.tile(POINTS, 2), 1.0).volume(0.1), "a resolution of at most 100."),
        (lambda: fit(POINTS, 1.0).volume(0.1, resolution=10_001), "a resolution of at most 10,000."),
        (lambda: fit(POINTS, 2e38), "for float32 points. Rescale both."),
        (lambda: tune(KEY, [1.0], 0.1), "one for each half; got 1."),
    ],
)
def test_advice_fits_the_call(call, ending):
    with pytest.raises(ValueError, match=re.escape(ending)):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [1, 3])
def test_a_grid_that_heavy_tails_stretch_is_told(heavy):
    rng = np.random.default_rng(0)
    points = np.c_[rng.standard_cauchy((20_000, heavy)), rng.normal(size=(20_000, 3 - heavy))]
    with pytest.warns(lal.UsageWarning, match="too coarse.* estimate_volume, or pass a higher resolution"):
        fit(np.float32(points), 0.3).volume(0.1)


@pytest.mark.slow
def test_a_grid_that_is_fine_enough_gives_no_warning():
    model = fit(np.random.default_rng(0).normal(size=(5000, 3)), 0.1)  # narrower than a cell
    np.testing.assert_allclose(model.volume(0.1), model.estimate_volume(KEY, 0.1).value, 0.05)


@pytest.mark.slow
def test_a_coarse_grid_that_a_finer_one_confirms_gives_no_warning():
    model = fit(np.random.default_rng(0).standard_t(2, (20_000, 2)), 0.3)
    alphas = np.float32([0.2, 0.3])
    np.testing.assert_allclose(model.volume(alphas), model.volume(alphas, resolution=600), 0.05)


@pytest.mark.slow
def test_a_bandwidth_at_which_differences_underflow_is_told():
    unit, told = 2.0**-120, "bandwidth is below 3.4e-35, .* too low. Rescale"
    points = POINTS[:, 0] * unit
    for call in (lambda: fit(points, unit), lambda: tune(KEY, points, 0.2, [unit])):
        with pytest.warns(lal.UsageWarning, match=told):
            call()
    with pytest.warns(lal.UsageWarning, match=told):
        fit(POINTS * np.float32([1, unit]), [1, unit])
    jax.jit(fit)(points, unit)
    fit(POINTS * 2.0**-110, 2.0**-110)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e100), (1e12, 1)])
def test_float64_points_are_known_by_all_their_digits(offset, scale):
    points = np.asfortranarray(offset + scale * np.arange(1.0, 41).reshape(20, 2))
    with jax.enable_x64():
        model = lal.density.fit(points, 3.0 * scale)
        others = np.asarray(model.points).copy()
        others[1:] += scale / 2
        model.p_value(others)
        with pytest.warns(lal.UsageWarning, match="very points"):
            model.p_value(points)
