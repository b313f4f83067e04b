from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lal_jax as lal
from tests.reference import binomial_room


@given(st.integers(0, 2**32), st.integers(1, 19))
def test_equals_the_weighted_quantile_in_exact_arithmetic(seed, twentieths):
    losses, weights = np.random.default_rng(seed).integers(0, 6, (2, 12))
    needed = [(1 - Fraction(twentieths, 20)) * int(weights.sum() + new) for new in range(5)]
    expected = [
        min((x for x in losses if weights[losses <= x].sum() >= mass), default=np.inf) for mass in needed
    ]
    assert (
        lal.weighted_limit(losses, twentieths / 20, weights=weights, test_weight=np.arange(5)).tolist()
        == expected
    )


@pytest.mark.parametrize("weight", [1.0, 0.3, 1e-30, 1e37])
def test_equal_weights_give_limit(weight):
    losses, alphas = np.random.default_rng(0).random((99, 3)), np.arange(1, 200) / 200
    options = {"axis": 0, "where": losses < 0.9, "upper": 2.0}
    ours = lal.weighted_limit(losses, alphas, weights=np.full(99, weight), test_weight=weight, **options)
    np.testing.assert_array_equal(ours, lal.limit(losses, alphas, **options))


@pytest.mark.guarantee
def test_holds_under_a_shift_that_breaks_the_plain_limit():
    def covered(key):
        x, noise = jax.random.normal(key, (2, 201))
        x = x.at[0].add(1.0)
        losses, weights = jnp.exp(x) * jnp.abs(noise), jnp.exp(x)
        weighted = lal.weighted_limit(losses[1:], 0.2, weights=weights[1:], test_weight=weights[0])
        return losses[0] <= jnp.stack([weighted, lal.limit(losses[1:], 0.2)])

    weighted, plain = lal.monte_carlo(jax.random.key(0), covered, 20_000).mean
    assert 0.8 - binomial_room(0.8, 20_000) < weighted < 0.83 and plain < 0.7


@pytest.mark.filterwarnings("ignore:Every limit")
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_bad_weights(bad):
    def limit(weights, **options):
        return lal.weighted_limit([1, 2, 3], 0.5, weights=weights, test_weight=1, **options)

    with pytest.raises(ValueError, match="weights must be finite"):
        limit([1, bad, 1])
    assert (
        np.isnan(jax.jit(limit)(jnp.array([1, bad, 1])))
        and limit([1, bad, 1], where=[True, False, True]) == 3
    )
    assert limit([0, 0, 0]) == np.inf
    assert np.isinf(lal.weighted_limit([1, 2], [0.5] * 9, weights=[1, 2], test_weight=[np.inf] * 9)).all()
    with pytest.raises(ValueError, match=r"weights has shape \(3, 1\)"):
        limit(np.ones((3, 1)))


@pytest.mark.parametrize("shift", [-120, 0, 120])
def test_only_ratios_matter(shift):
    losses = np.arange(1.0, 101)
    assert (
        lal.weighted_limit(losses, 0.1, weights=np.exp(losses / 25 + shift), test_weight=np.exp(4 + shift))
        == 99
    )
