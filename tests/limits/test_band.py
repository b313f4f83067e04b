import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lal_jax as lal
from lal_jax.limits._berk_jones import failure_probability
from tests.reference import binomial_room


def exact_failure(levels):
    """Integrate the order statistics' joint density as a polynomial, in rational arithmetic."""
    polynomial = [Fraction(1)]
    for level in map(Fraction, levels):
        polynomial = [0, *(c / (i + 1) for i, c in enumerate(polynomial))]
        polynomial[0] = -sum(c * level**i for i, c in enumerate(polynomial))
    return 1 - math.factorial(len(levels)) * sum(polynomial)


@pytest.mark.parametrize("n", [1, 2, 7, 40])
@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-4])
def test_the_level_is_exact(n, alpha):
    assert 0.99 * alpha < exact_failure(lal.band(np.zeros(n), alpha).beta[:-1].tolist()) <= alpha


@pytest.mark.filterwarnings("ignore:Every limit")
@pytest.mark.parametrize("focus", [(0.5, 1), (0.2, 0.6), (0.8, 0.8), (1, 1), (0, 0)])
def test_a_focused_band_keeps_its_level(focus):
    assert exact_failure(lal.band(np.zeros(40), 0.1, beta_range=focus).beta[:-1].tolist()) <= 0.1


def test_the_recursion_equals_the_kolmogorov_smirnov_distribution():
    ranks = np.arange(1, 5001)
    assert failure_probability(5000, ranks, ranks / 5000 - 0.02) == pytest.approx(
        stats.ksone.sf(0.02, 5000), rel=1e-7
    )


@pytest.mark.parametrize("n", [300, pytest.param(20_000, marks=pytest.mark.slow)])
def test_joint_coverage(n):
    runs, rng = 4000, np.random.default_rng(0)
    uniforms, betas = np.sort(rng.random((runs, n), np.float32)), np.arange(1, 100) / 100
    band = lal.band(uniforms[0], 0.1)
    assert abs(np.mean(np.all(uniforms >= band.beta[:-1], axis=1)) - 0.9) < binomial_room(0.9, runs)
    assert np.mean(np.all(lal.limit(uniforms, 0.1, beta=betas, m=math.inf) >= betas, axis=1)) < 0.5


@pytest.mark.parametrize(("n", "low"), [(1000, 0.9), pytest.param(10**6, 0.95, marks=pytest.mark.slow)])
def test_tighter_than_dkw_in_the_tail_and_tighter_still_when_focused(n, low):
    losses, betas = np.arange(1.0, n + 1), np.linspace(low, 0.99, 30)
    full, focused = (lal.band(losses, 0.05, beta_range=r).at(betas) for r in ((0, 1), (low, 0.99)))
    assert np.all(full < n * (betas + np.sqrt(np.log(1 / 0.05) / (2 * n)))) and np.all(full <= n)
    assert focused.sum() < full.sum() and np.all(focused >= lal.limit(losses, 0.05, beta=betas, m=math.inf))


@pytest.mark.guarantee
def test_cvar_holds_its_level_and_converges():
    betas, draws = np.array([0, 0.5, 0.9]), jax.random.uniform(jax.random.key(0), (4000, 200))
    covered = lal.cvar_limit(draws, 0.1, beta=betas, upper=1.0) >= (1 + betas) / 2
    assert np.all(covered.mean(axis=0) >= 0.9 - binomial_room(0.9, 4000))
    np.testing.assert_allclose(
        lal.cvar_limit(np.linspace(0, 1, 3000), 0.1, beta=betas, upper=1.0), (1 + betas) / 2, atol=0.03
    )


@pytest.mark.filterwarnings("ignore:Every limit")
def test_cvar_of_one_loss_and_of_none():
    assert float(lal.cvar_limit([2.0], 0.25, beta=0, upper=6.0)) == pytest.approx(0.25 * 2 + 0.75 * 6)
    assert lal.cvar_limit([], 0.1, beta=0.5, upper=6.0) == 6 and lal.band([], 0.1).at(0.5) == np.inf
    assert lal.cvar_limit([2.0], 0.25, beta=0, upper=math.inf) == np.inf


def test_bad_input():
    with pytest.raises(TypeError, match="alpha cannot be traced"):
        jax.jit(lal.band)(jnp.ones(3), 0.1)
    with pytest.raises(ValueError, match="beta_range"):
        lal.band([1.0], 0.1, beta_range=(0.9, 0.5))
    with pytest.raises(ValueError, match="upper must bound"):
        lal.cvar_limit([2.0], 0.1, beta=0.5, upper=1.0)


def test_the_plot_puts_the_band_above_the_pointwise_limits():
    band, pointwise, observed = (
        line.get_ydata() for line in lal.plot.band(np.arange(50.0), 0.1, upper=99.0).lines
    )
    assert np.all(band >= pointwise) and np.mean(pointwise >= observed) > 0.95
