"""Samples crowded enough for the CPU kernels to use their lattice, against float64 and XLA's form."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import spatial, special

import lal_jax as lal
from tests.core.test_native_builds import run
from tests.density.test_tree import SHAPES, by_kernel, p_values

EPS = np.finfo(np.float32).eps
SIZES = {1: 1500, 2: 6000, 3: 16_000}  # about the least that repay a lattice


def log_terms(queries, points, bandwidths):
    scale = (1 / np.float32(bandwidths)).astype(float)  # as the model rounds it
    centre = np.median(points, axis=0).astype(float)
    return -spatial.distance.cdist((queries - centre) * scale, (points - centre) * scale, "sqeuclidean") / 2


def scores_in_float64(points, bandwidths):
    sums = []
    for start in range(0, len(points), 500):
        terms = log_terms(points[start : start + 500], points, bandwidths)
        np.fill_diagonal(terms[:, start:], -np.inf)
        nearest = terms.max(axis=1, keepdims=True)
        sums.append(nearest[:, 0] + np.log(np.exp(np.maximum(terms - nearest, -100)).sum(axis=1)))
    return np.concatenate(sums)


def assert_as_close_as_float32_allows(found, exact):
    """A sum may be off by its last digit, and so may its logarithm. A far term is off by more."""
    allowed = EPS * (2 + np.where(exact > 0, 1, 4) * np.abs(exact))
    assert (np.abs(np.asarray(found, float) - exact) <= allowed).all()


def drawn(shape, seed, d):
    rng, n = np.random.default_rng(seed), SIZES[d]
    points, queries = np.split(SHAPES[shape](rng, rng.normal(size=(3 * n, d))).astype(np.float32), [n])
    queries[:50], queries[50:100] = points[:50], points[:50] + np.float32(0.01)
    queries[-6:, 0] = [50, -1e9, 1e30, np.inf, -np.inf, np.nan]
    return points, queries


def compare_with_float64_and_xla(shape, d, seed, bandwidth):
    points, queries = drawn(shape, seed, d)
    bandwidths = np.float32(bandwidth * np.array([1, 1.7, 1.2][:d]) * (8 if shape == "huge offset" else 1))
    model, log_density, p = by_kernel(points, queries, bandwidths, "gaussian")
    n, fitted, some = len(points), np.asarray(model.points), queries[:400]
    scores = scores_in_float64(fitted, bandwidths)
    assert_as_close_as_float32_allows(model.scores, scores)

    terms = log_terms(some, fitted, bandwidths)
    sums = special.logsumexp(terms, axis=1, keepdims=True)
    constant = np.log(n * np.prod(bandwidths.astype(float)) * (2 * np.pi) ** (d / 2))
    np.testing.assert_allclose(log_density[:400], sums[:, 0] - constant, rtol=5e-7, atol=2e-6)

    # A point's own term is on both sides, so it is taken off the query's sum before they are compared.
    margins = np.logaddexp(scores, terms) - sums
    counts = np.round(np.asarray(p[:400], float) * (n + 1)) - 1
    is_equal = (some[:, None] == fitted).all(axis=-1)
    room = 2 * EPS * (16 + n**0.5 / 2 + 5 * np.abs(sums))
    assert (counts >= ((margins < -1e-12) | is_equal).sum(axis=1)).all()
    assert (counts <= (margins <= room).sum(axis=1)).all()

    with lal.pure_xla():
        expected = np.concatenate([p_values(model, queries[:394]), p_values(model, queries[-394:])])
    found = np.concatenate([p[:394], p[-394:]])
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    assert np.sum(np.abs(found - expected) > 0.5 / n) <= 40  # a sum's last digit may settle a near tie


@pytest.mark.parametrize("d", [1, 2])
def test_normal_points(d):
    compare_with_float64_and_xla("normal", d, 0, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("d", [1, 2])
@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from([0.15, 0.3, 1.0, 30.0]))  # narrower ones go to the tree
def test_sums_are_right_and_no_p_value_is_too_low(shape, d, seed, bandwidth):
    compare_with_float64_and_xla(shape, d, seed, bandwidth)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("shape", sorted(SHAPES, key=lambda shape: shape != "heavy tails"))
@settings(max_examples=2)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 1.0]))
def test_the_same_in_three_dimensions(shape, seed, bandwidth):
    compare_with_float64_and_xla(shape, 3, seed, bandwidth)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("offset", [0.0, -0.01, 4.99, 1e6 + 0.25])
def test_the_sums_beside_a_crowd_where_the_lattice_loses_most(d, offset):
    """Five bandwidths away, its weights end. Ten away, its cells do."""
    n = 40_000
    points = np.full((n, d), offset, np.float32)
    queries = np.repeat(points[:1], 20_001, axis=0)
    queries[:, -1] += np.linspace(-12, 12, len(queries), dtype=np.float32)
    model = lal.density.KernelModel(points, np.zeros(n, np.float32), np.float32(1), "gaussian")
    exact = np.log(n) + log_terms(queries, points[:1], 1)[:, 0]
    found = jax.jit(lambda model: model._sums().log_sums(queries))(model)
    assert (np.abs(found - exact) <= EPS * (4 + 2 * np.abs(exact - np.log(n)) + np.abs(exact))).all()


@pytest.mark.parametrize("apart", [2.0, 4.0, 5.0, 6.0, 8.0, 11.0])
def test_a_lone_points_score_outlives_the_subtraction_of_its_own_term(apart):
    rng = np.random.default_rng(0)
    pairs = np.float32([[-30 - apart, 5], [-30, 5]])
    points = np.concatenate([pairs, np.float32([-45, 5] + rng.normal(size=(5000, 2)) / 4)])
    model = lal.density.fit(points, 1)
    assert_as_close_as_float32_allows(model.scores, scores_in_float64(np.asarray(model.points), 1))


@pytest.mark.parametrize("h", [0.21, 0.7, 2.9])
def test_exact_ties_count(h):
    """With the query added, the corners of a square hold 2,000 points each, so every point ties with it."""
    corners = np.repeat(np.float32([[0, 0], [0, 1], [1, 0], [1, 1]]), 2000, axis=0)
    query, *points = np.random.default_rng(0).permutation(corners)
    assert np.all(lal.density.fit(np.array(points), h).p_value(np.tile(query, (4000, 1))) == 1)


def test_points_that_are_not_finite_or_beyond_the_lattice():
    points, queries = drawn("normal", 0, 2)
    clean = by_kernel(points, queries, 0.2, "gaussian")[1]
    for far in (1e15, 3e38):
        moved = np.concatenate([points, np.float32([[far, 0], [0, -far]])])
        found = by_kernel(moved, queries, 0.2, "gaussian")[1] + np.log(len(moved) / len(points))
        np.testing.assert_allclose(found[:-4], clean[:-4], rtol=1e-6, atol=2e-6)
    points[7] = np.nan
    assert np.isnan(by_kernel(points, queries, 0.2, "gaussian")[2]).all()


def test_a_batch_of_bandwidths_equals_a_loop():
    points, queries = drawn("heavy tails", 0, 2)

    def ranks(h):
        return jnp.round(lal.density.fit(points, h).p_value(queries[:-6]) * (len(points) + 1))

    widths = np.float32([0.01, 0.3, 5])
    np.testing.assert_array_equal(jax.jit(jax.vmap(ranks))(widths), [jax.jit(ranks)(h) for h in widths])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
def test_outliers_do_not_blow_up_the_memory():
    """Each crowd has a stray point in every cell around it. A patch for each would take 550 MB."""
    code = """
import itertools, resource, numpy as np, lal_jax as lal
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
rng = np.random.default_rng(0)
strays = 10.0 * np.array(list(itertools.product([-1, 0, 1], repeat=3)))
crowds = [5 + 1000.0 * k + np.r_[strays, rng.normal(size=(5000, 3)) / 2] for k in range(40)]
points = np.float32(np.concatenate([*crowds, 1e6 * rng.standard_cauchy((1000, 3))]))
lal.density.fit(points, 1e-4).scores.block_until_ready()
before = peak()
lal.density.fit(points, 1.0).scores.block_until_ready()
print(peak() - before)
"""
    assert float(run("-c", code).stdout) < 150
