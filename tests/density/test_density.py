import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import lal_jax as lal
from lal_jax.density import fit, fit_neighbors, tune
from tests.reference import binomial_room

KEY, KERNELS = jax.random.key(0), ["gaussian", "epanechnikov"]


def refit_counts(points, queries, score, room=1e-12):
    """Score the augmented sample afresh for each query. `room` is what counts as a tie."""
    counts = []
    for query in queries:
        sample = np.vstack([points, query]).astype(float)
        squared = cdist(sample, sample, "sqeuclidean")
        np.fill_diagonal(squared, np.inf)
        scores = score(squared)
        counts.append(np.sum(scores <= scores[-1] + room * (1 + abs(np.nan_to_num(scores[-1])))))
    return np.array(counts)


def kernel_score(kernel, h):
    if kernel == "gaussian":
        return lambda squared: logsumexp(-squared / (2 * h * h), axis=1)
    return lambda squared: np.maximum(1 - squared / h**2, 0).sum(axis=1)


def counts_of(model, queries):
    return np.rint(np.asarray(model.p_value(queries)) * (len(model.points) + 1))


def draw(seed, kind):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 2))
    x = {"plain": x, "integers": np.round(1.5 * x), "offset": x + 1e4, "constant": x * [1, 0]}[kind]
    x = x.astype(np.float32)
    return x[:50], x[40:]  # ten queries are data points


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["plain", "integers", "offset", "constant"]),
    st.sampled_from([0.25, 1.25, 3.0]),
)
def test_p_values_equal_a_refit_and_the_sets_nest(kernel, seed, kind, h):
    points, queries = draw(seed, kind)
    model, score = fit(points, h, kernel=kernel), kernel_score(kernel, h)
    counts = counts_of(model, queries)
    # At a small bandwidth the refit's own sums swallow terms, so it cannot tell what ties.
    assert np.all(counts >= refit_counts(points, queries, score, 1e-12 if h > 1 else -1e-12))
    assert np.all(counts <= refit_counts(points, queries, score, 1e-5))
    alphas = np.arange(1, 51) / 51
    inner, conformal, outer = (model.contains(queries, alphas, w) for w in ("inner", "conformal", "outer"))
    assert np.all(inner <= conformal) and np.all(conformal <= outer)
    np.testing.assert_array_equal(conformal, counts[:, None] > np.arange(1, 51))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kind", ["plain", "integers", "offset"])
def test_p_values_are_exact_at_an_ordinary_bandwidth(kernel, kind):
    points, queries = draw(0, kind)
    expected = refit_counts(points, queries, kernel_score(kernel, 1.25))
    np.testing.assert_array_equal(counts_of(fit(points, 1.25, kernel=kernel), queries), expected)


@pytest.mark.parametrize("h", [0.02, 0.1])
def test_a_near_neighbour_does_not_swallow_small_sums(h):
    points, queries = draw(1, "plain")
    squared, across = (
        cdist(points, points, "sqeuclidean") + np.diag([np.inf] * 50),
        cdist(queries, points) ** 2,
    )
    own = logsumexp(-squared / (2 * h * h), axis=1)
    others = logsumexp(-(across[:, None] + np.diag([np.inf] * 50)) / (2 * h * h), axis=2)
    expected = 1 + np.sum(own <= others + 1e-9, axis=1)
    np.testing.assert_array_equal(counts_of(fit(points, h), queries), expected)


@pytest.mark.parametrize("k", [1, 4, 50])
@pytest.mark.parametrize("kind", ["plain", "integers", "offset"])
def test_neighbor_p_values_equal_a_refit(k, kind):
    points, queries = draw(0, kind)
    expected = refit_counts(points, queries, lambda squared: -np.sort(squared)[:, k - 1])
    model = fit_neighbors(points, k)
    np.testing.assert_array_equal(counts_of(model, queries), expected)
    np.testing.assert_array_equal(model.contains(queries, 0.2), expected > 10)
    np.testing.assert_allclose(model.distance(queries), np.sort(cdist(queries, points))[:, k - 1], rtol=1e-6)


def test_log_density_equals_scipy_and_integrates_to_one():
    points, queries = draw(0, "plain")
    queries = np.vstack([queries, [40, 40]])
    each = stats.norm.logpdf(queries[:, None], points, [0.5, 2.0]).sum(axis=-1)
    np.testing.assert_allclose(
        fit(points, [0.5, 2.0]).log_density(queries), logsumexp(each, 1, 1 / 50), rtol=1e-5
    )
    grid = np.stack(np.meshgrid(*[np.arange(-6, 6, 0.05)] * 2), axis=-1)
    mass = np.exp(fit(points, [0.5, 2.0], kernel="epanechnikov").log_density(grid)).sum() * 0.05**2
    assert mass == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Every set is")
def test_far_queries_single_points_and_many_dimensions():
    points = draw(0, "plain")[0]
    assert counts_of(fit(points, 0.5), [[1e3, 0], [1e30, 0]]).tolist() == [1, 1]
    assert counts_of(fit([0.0, 0.1, 9.0], 0.5, kernel="epanechnikov"), 99.0) == 2
    single = fit([1.0], 1.0)
    assert single.p_value([1.0, 50.0]).tolist() == [1, 1] and single.volume(0.1) == np.inf
    wide = np.random.default_rng(0).normal(size=(30, 2000)).astype(np.float32)
    model = fit(wide[:20], 1.0)
    assert np.isfinite(model.log_density(wide)).all()
    assert np.all(
        np.abs(counts_of(model, wide[20:]) - refit_counts(wide[:20], wide[20:], kernel_score("gaussian", 1)))
        <= 1
    )
    assert model.p_value(np.zeros((0, 2000))).shape == (0,)


@pytest.mark.slow
def test_the_volume_of_two_far_discs():
    """Nine copies each of two points: the outer set has 9 K >= 8, a disc around each."""
    model = fit(np.repeat([[0.0, 0.0], [5e3, -2e3]], 9, axis=0), [1.0, 2.0])
    exact = 2 * 2 * np.pi * 2 * np.log(9 / 8)
    assert model.volume([0.2, 0.01], "outer").tolist() == [pytest.approx(exact, rel=0.02), np.inf]
    value, error = model.estimate_volume(KEY, 0.2, "outer")
    assert abs(value - exact) < 4 * error < 0.1 * exact


@pytest.mark.slow
def test_the_sampled_volume_of_a_ball_in_ten_dimensions():
    value, error = fit(np.zeros((9, 10)), 1.0).estimate_volume(KEY, 0.2, "outer")
    assert abs(value - np.pi**5 / 120 * (2 * np.log(9 / 8)) ** 5) < 4 * error < 0.1 * value


def test_isolated_points_leave_the_whole_space():
    model = fit(np.arange(20.0), 0.5, kernel="epanechnikov")
    assert model.volume(0.1) == np.inf and model.contains(1e3, 0.1) and model.volume(0.1, "inner") < 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("d", [1, 2, 4])
def test_tuning_never_leaves_the_whole_space(kernel, d):
    def far_point_is_inside(key):
        tuned = tune(key, jax.random.laplace(key, (100, d)), 0.1, kernel=kernel)
        return tuned.model.contains(jnp.full(d, 1e3), 0.1)

    with pytest.warns(lal.UsageWarning, match="Every run gave the same value"):
        assert lal.monte_carlo(KEY, far_point_is_inside, 100).mean.max() == 0


@pytest.mark.slow
def test_tuning_picks_the_least_volume_and_refits_on_the_other_half():
    points = np.random.default_rng(0).normal(size=(201, 2)) * [1, 100]
    tuned = tune(KEY, points, 0.1)
    assert tuned.model.points.shape == (101, 2) and 50 < tuned.bandwidth[1] / tuned.bandwidth[0] < 200
    np.testing.assert_array_equal(tuned.bandwidth, tuned.bandwidths[np.argmin(tuned.volumes)])
    assert lal.plot.volumes(tuned).get_xlabel() == "bandwidth"
    legend = lal.plot.sets(tuned.model, 0.1, ["conformal", "inner"]).get_legend()
    assert [t.get_text() for t in legend.get_texts()] == [
        "conformal set",
        "inner set (no guarantee)",
        "points",
    ]


@pytest.mark.guarantee
@pytest.mark.parametrize("tied", [False, True])
def test_simulated_coverage(tied):
    def covered(key):
        x = jax.random.normal(key, (21, 2))
        x = jnp.round(x) if tied else x
        models = (
            fit(x[1:], 0.6),
            fit(x[1:], 0.05),
            fit_neighbors(x[1:], 3),
            fit(x[1:], 1.5, kernel="epanechnikov"),
        )
        return jnp.stack([model.contains(x[0], 0.2) for model in models])

    coverage, exact = lal.monte_carlo(KEY, covered, 40_000).mean, 1 - 4 / 21
    assert np.all(coverage >= exact - binomial_room(exact, 40_000))
    assert tied or np.all(coverage[:2] <= exact + binomial_room(exact, 40_000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit(x, 0.0), "bandwidth must be finite and above 0"),
        (lambda x: fit(x, [1.0, 1.0, 1.0]), "one for each column"),
        (lambda x: fit(x, 1.0, kernel="box"), "kernel must be one of"),
        (lambda x: fit(x, 1.0).p_value(x.T), "transposed"),
        (lambda x: fit(x, 1.0).contains(x, 0.1, "middle"), "which"),
        (lambda x: fit(np.tile(x, 15), 1.0).volume(0.1), r"48\^30 cells"),
        (lambda x: fit_neighbors(x.T, 3), "k must be at most"),
        (lambda x: tune(KEY, x, 0.1, [1.0, -1.0]), "bandwidths"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(draw(0, "plain")[0])


def test_a_bad_traced_bandwidth_spoils_only_its_row():
    points, queries = draw(0, "plain")
    p = jax.vmap(lambda h: fit(points, h).p_value(queries))(jnp.array([1.0, 0.0, -1.0]))
    assert np.isfinite(p[0]).all() and np.isnan(p[1:]).all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.exhaustive
def test_ties_survive_long_sums(kernel):
    """With the query added, the two sites have 10,000 points each, so every point ties with it."""
    points = np.random.default_rng(0).permutation(np.r_[np.zeros(10_000), np.ones(9_999)])
    for h in (0.7, 1.3, 2.9):
        assert fit(points, h, kernel=kernel).p_value(1.0) == 1


@pytest.mark.slow
def test_narrow_windows_equal_a_refit():
    x = np.random.default_rng(0).normal(size=(830, 2)).astype(np.float32)
    expected = refit_counts(x[:800], x[790:], kernel_score("gaussian", 0.5))
    np.testing.assert_array_equal(counts_of(fit(x[:800], 0.5), x[790:]), expected)


@pytest.mark.exhaustive
def test_tuning_leaves_its_grid_for_clusters_far_apart():
    points = np.random.default_rng(0).normal(size=(1000, 2)) + np.arange(1000)[:, None] % 2 * [1000, 0]
    tuned = lal.density.tune(jax.random.key(0), points, 0.1)
    ideal = 2 * np.pi * -2 * np.log(0.1)
    assert 0.85 * ideal < tuned.model.estimate_volume(jax.random.key(1), 0.1).value < 1.4 * ideal
