import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from sklearn.neighbors import KernelDensity, NearestNeighbors

import lal_jax as lal
from benchmarks.harness import Peer, Row, arithmetic_peak, close


def problem(n, d, n_queries):
    """Points with unit covariance, so that SciPy's bandwidth matrix is the same as our bandwidth."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, d))
    points = (x @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T).astype(np.float32)
    return points, rng.standard_normal((n_queries, d), np.float32), n ** (-1 / (d + 4))


def kernel_rows(d, targets):
    points, queries, h = problem(5000, d, 40_000)
    model, part, size = lal.density.fit(points, h), queries[:4000], f"5,000 x {d}, 40,000 queries"
    scipy_kde, sklearn_kde = stats.gaussian_kde(points.T), KernelDensity(bandwidth=h).fit(points)
    jax_kde = jax.jit(lambda x, q: jax.scipy.stats.gaussian_kde(x.T).logpdf(q.T))
    on_device = jnp.asarray(points), jnp.asarray(part[:1000])

    def same(ours, theirs):
        close(1e-3)(ours[: len(theirs)], theirs)

    def scipy(target, check):
        return Peer("SciPy, densities only", lambda: scipy_kde(part.T), target, check, scale=10)

    def ranked_alike(ours, densities):
        assert stats.spearmanr(ours[:4000], densities).statistic > 0.99

    def inside_is_denser(ours, densities):
        assert np.mean(ours[:4000] == (densities > np.quantile(densities, 1 - ours[:4000].mean()))) > 0.99

    peers = [
        scipy(targets[0], lambda ours, theirs: same(ours, np.log(theirs))),
        Peer("`jax.scipy`", lambda: jax_kde(*on_device), scale=40),
        # scikit-learn's tree bounds lose digits in the tails.
        Peer(
            "scikit-learn",
            lambda: sklearn_kde.score_samples(part[:1000]),
            None,
            lambda ours, theirs: close(1e-3)(np.median(ours[:1000]), np.median(theirs)),
            scale=40,
        ),
        arithmetic_peak(5000 * 40_000 * (d + 9)),  # the exponential's polynomial takes about nine
    ]
    arguments = model, queries
    yield Row(f"Log density, {size}", lambda m, q: m.log_density(q), arguments, peers, same)
    peers = [scipy(targets[1], None)]
    yield Row(f"Membership, {size}", lambda m, q: m.contains(q, 0.1), arguments, peers, inside_is_denser)
    yield Row(
        f"P-values, {size}", lambda m, q: m.p_value(q), arguments, [scipy(targets[2], None)], ranked_alike
    )


def neighbor_row(d):
    points, queries, _ = problem(5000, d, 5000)
    model, search = lal.density.fit_neighbors(points, 5), NearestNeighbors(n_neighbors=5).fit(points)

    def same(ours, theirs):
        close(1e-4)(model.distance(queries), theirs[0][:, -1])
        assert stats.spearmanr(ours, theirs[0][:, -1]).statistic < -0.99

    peers = [
        Peer("scikit-learn, search only", lambda: search.kneighbors(queries), 1),
        arithmetic_peak(5000**2 * d),
    ]
    return Row(
        f"Neighbour p-values, 5,000 x {d}, 5,000 queries",
        lambda m, q: m.p_value(q),
        (model, queries),
        peers,
        same,
    )


def rows():
    yield from kernel_rows(2, (40, None, 30))
    yield from kernel_rows(20, (35, None, 30))
    yield from map(neighbor_row, (128, 384))
    points, queries, h = problem(50_000, 2, 50_000)
    yield Row(
        "Fit and p-values, 50,000 by 50,000",
        lambda x, q: lal.density.fit(x, h).p_value(q),
        (points, queries),
        [],
        None,
    )
