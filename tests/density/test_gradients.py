"""A volume refuses a gradient, and leaves those of the results beside it."""

import jax
import numpy as np
import pytest
from scipy import stats

from lal_jax.density import fit, fit_neighbors, tune

KEY, POINTS = jax.random.key(0), np.linspace(-1, 1, 20, dtype=np.float32)


@pytest.mark.slow
def test_a_volume_that_is_only_reported_needs_no_gradient():
    def objective(h):
        model = fit(POINTS, h)
        return model.log_density(0.3), model.volume(0.2, resolution=9)

    gaps = (0.3 - POINTS) / 0.5
    exact = (np.average(gaps**2, weights=stats.norm.pdf(gaps)) - 1) / 0.5
    assert jax.grad(objective, has_aux=True)(0.5)[0] == pytest.approx(exact, 1e-4)
    assert jax.grad(lambda h: jax.jit(objective)(h)[0])(0.5) == pytest.approx(exact, 1e-4)
    mapped = jax.grad(lambda h: jax.lax.map(objective, h)[0].sum())(np.float32([0.5]))
    assert mapped[0] == pytest.approx(exact, 1e-4)
    slope, refused = jax.jacfwd(objective)(0.5)
    assert slope == pytest.approx(exact, 1e-4) and np.isnan(refused)
    with pytest.raises(TypeError, match="volume has no gradient"):
        jax.vmap(jax.grad(lambda h: objective(h)[1]))(np.float32([0.5]))


@pytest.mark.exhaustive
def test_constant_columns_and_equal_points_have_finite_gradients():
    points = np.stack([POINTS, np.ones_like(POINTS)], axis=1)
    assert np.isfinite(jax.grad(lambda x: tune(KEY, x, 0.2).bandwidth.sum())(points)).all()
    assert np.isfinite(jax.grad(lambda x: fit_neighbors(x, 1).radii.sum())(points)).all()
