"""Exact ties stay exact, whatever a device's division does."""

import json
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lal_jax as lal
from lal_jax._core import numerics
from tests.core.test_native_builds import run
from tests.reference import exact_miscoverage

ratio = jax.jit(numerics.exact_ratio)


@pytest.mark.parametrize("x64", [False, True])
@given(st.one_of(st.integers(1, 300), st.integers(1, 2**24)), st.integers(0, 10**6))
def test_a_ratio_is_the_nearest_float(x64, total, seed):
    near_powers = np.clip(total // 2 ** np.arange(12)[:, None] + [-1, 0, 1], 0, total).ravel()
    counts = np.r_[0, 1, near_powers, np.random.default_rng(seed).integers(total + 1, size=500)]
    dtype = np.float64 if x64 else np.float32
    with jax.enable_x64(x64):
        np.testing.assert_array_equal(ratio(counts, total), counts.astype(dtype) / dtype(total), strict=True)


@pytest.mark.parametrize("total", [2**27 - 1, 2**27, 2**31 - 1])
def test_a_ratio_of_huge_counts(total):
    counts = np.random.default_rng(0).integers(total + 1, size=500)
    np.testing.assert_allclose(ratio(counts, total), counts / total, rtol=2e-7)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, lambda f: jax.jit(jax.vmap(f))])
def test_three_in_sixty_is_five_percent(transform):
    losses, queries = np.arange(59.0), np.arange(60.0) - 0.5
    expected = np.float32(np.arange(60, 0, -1) / 60)
    np.testing.assert_array_equal(transform(lambda x: lal.conformal.p_value(losses, x))(queries), expected)
    np.testing.assert_array_equal(transform(lambda x: lal.exceedance(losses, x))(queries), expected)


@pytest.mark.parametrize(("beta", "m"), [(1.0, 3), (0.5, 4)])
def test_a_traced_exceedance_of_several_losses_is_the_nearest_float(beta, m):
    losses, queries = np.arange(57.0), np.arange(57.0)
    expected = np.float32([float(exact_miscoverage(57, k, Fraction(beta), m)) for k in range(1, 58)])
    found = jax.jit(lambda x, t: lal.exceedance(x, t, beta=beta, m=m))(losses, queries)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_coverage_is_the_nearest_float(wrap):
    y = np.arange(60.0)
    sets = lal.conformal.Interval(np.zeros((60, 61)), np.tile(np.arange(61.0) - 0.5, (60, 1)))
    np.testing.assert_array_equal(
        wrap(lal.conformal.summarize)(y, sets).coverage, np.float32(np.arange(61) / 60)
    )


@pytest.mark.slow
def test_no_result_at_a_tie_moves_with_a_division_that_is_two_ulp_off():
    exact, above, below = (
        json.loads(run("-m", "tests.accelerators.rough_division", str(ulp)).stdout) for ulp in (0, 2, -2)
    )
    assert [found.pop("division") for found in (exact, above, below)] == [True, False, False]
    assert above == exact == below
    assert exact["limit"] == list(range(58, 29, -1))
