"""Kernel sums over hundreds of points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from lal_jax.density import fit
from lal_jax.density._kernels import KERNELS


def sample(n, d, count):
    return np.split(np.random.default_rng(0).standard_normal((n + count, d), np.float32), [n])


def log_terms(kernel, queries, points, h):
    squared = cdist(queries, points, "sqeuclidean") / h**2
    with np.errstate(divide="ignore"):
        return -squared / 2 if kernel == "gaussian" else np.log(np.maximum(1 - squared, 0))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("n", "d"), [(607, 1), (600, 2), (601, 5), (600, 40)])
def test_sums_equal_the_formula(kernel, n, d, both_paths):
    points, queries = sample(n, d, 500)
    h = 1.5 * d**0.5
    model = fit(points, h, kernel=kernel)
    own = log_terms(kernel, model.points, model.points, h)
    np.fill_diagonal(own, -np.inf)
    np.testing.assert_allclose(np.exp(model.scores), np.exp(own).sum(axis=1), rtol=3e-6, atol=1e-5)
    constant = -np.log(n) - d * np.log(h) - KERNELS[kernel].log_integral(d)
    found = np.exp(np.asarray(model.log_density(queries), float) - constant)
    np.testing.assert_allclose(found, np.exp(log_terms(kernel, queries, points, h)).sum(axis=1), 3e-5, 1e-5)


def test_fewer_points_than_lanes():
    points, queries = sample(3, 1, 100_000)
    expected = logsumexp(log_terms("gaussian", queries, points, 1), axis=1) - np.log(3 * (2 * np.pi) ** 0.5)
    np.testing.assert_allclose(fit(points, 1).log_density(queries), expected, rtol=1e-6)


def test_far_and_invalid_queries_leave_the_others_alone():
    points, queries = sample(600, 2, 500)
    queries[:3] = [[1e3, 0], [np.nan, 0], [np.inf, 0]]
    expected = logsumexp(log_terms("gaussian", queries, points, 1), axis=1) - np.log(600 * 2 * np.pi)
    expected[1:3] = np.nan
    np.testing.assert_allclose(jax.jit(fit(points, 1).log_density)(queries), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("h", [0.05, 0.21, 0.7, 2.9])
def test_ties_survive_for_one_query_and_for_many(kernel, h, both_paths):
    """With the query added, the corners of a square hold 200 points each, so every point ties with it."""
    query, *points = np.random.default_rng(0).permutation(np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 200, 0))
    model = fit(np.array(points), h, kernel=kernel)
    assert model.p_value(query) == 1
    assert np.all(model.p_value(np.tile(query, (400, 1))) == 1)


@pytest.mark.parametrize("h", [0.08, 0.11, 0.3, 1.1])
def test_ties_survive_among_small_sums(h):
    """The query completes a ring of 600 on integer coordinates, in which all but the corners look alike."""
    side = np.c_[np.arange(150), np.zeros(150)]
    ring = np.r_[side, [150, 0] + side[:, ::-1], [150, 150] - side, [0, 150] - side[:, ::-1]]
    model, query = fit(np.delete(ring, 75, axis=0), h), ring[75]
    for p in (model.p_value(query), model.p_value(np.tile(query, (500, 1))).min()):
        assert p >= (600 - 4 * 21) / 600  # ten steps from a corner, its pull is far below rounding


@pytest.mark.slow
def test_gradients_equal_the_formula():
    points, queries = sample(600, 2, 500)

    def formula(points, h, queries):
        each = jax.scipy.stats.norm.logpdf(queries[:, None], points[None], h).sum(axis=-1)
        return jax.nn.logsumexp(each, axis=1).sum()

    def ours(points, h, queries):
        return fit(points, h).log_density(queries).sum()

    found, expected = (jax.grad(f, (0, 1, 2))(points, jnp.float32(0.5), queries) for f in (ours, formula))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_a_batch_of_bandwidths_equals_a_loop():
    points, queries = sample(600, 2, 500)
    widths = jnp.array([0.3, 1.0])
    batched = jax.vmap(lambda h: fit(points, h).log_density(queries))(widths)
    np.testing.assert_allclose(batched, [fit(points, h).log_density(queries) for h in widths], rtol=1e-6)
