import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, spatial, stats
from sklearn.neighbors import KernelDensity, NearestNeighbors

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, arithmetic_peak, close

faiss = optional.module("faiss")
FFTKDE = optional.module("KDEpy").FFTKDE


def problem(n, d, n_queries):
    """Points with unit covariance, so that SciPy's bandwidth matrix is the same as our bandwidth."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, d))
    points = (x @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))).T).astype(np.float32)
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
        Peer("FAISS, flat, search only", lambda: (faiss_distances(points, queries, 5),)),
        arithmetic_peak(5000**2 * d),
    ]
    return Row(
        f"Neighbour p-values, 5,000 x {d}, 5,000 queries",
        lambda m, q: m.p_value(q),
        (model, queries),
        peers,
        same,
    )


def faiss_distances(points, queries, k):
    """Exact, but for the rounding of a matrix product."""
    index = faiss.IndexFlatL2(points.shape[1])
    index.add(points)
    return np.sqrt(index.search(queries, k)[0])


def ranked_as(sign):
    def check(p_values, scores):
        assert sign * stats.spearmanr(p_values[: len(scores)], scores).statistic > 0.99

    return check


def tree_row(n, d):
    points, queries, _ = problem(n, d, n)

    def both_searches():
        tree = spatial.cKDTree(points, balanced_tree=False)
        tree.query(points, [10, 11], workers=-1)
        return tree.query(queries, [10], workers=-1)[0][:, 0]

    def ours(points, queries):
        return lal.density.fit_neighbors(points, 10).p_value(queries)

    peers = [
        Peer("`cKDTree`, both searches", both_searches, 1.5),
        Peer("FAISS, flat", lambda: faiss_distances(points, queries[:2000], 10)[:, -1], scale=2 * n / 2000),
    ]
    return Row(
        f"Neighbours: fit and p-values, {n:,} by {n:,}, d = {d}",
        ours,
        (points, queries),
        peers,
        ranked_as(-1),
    )


def fit_and_p_values(points, queries, bandwidth, kernel="gaussian"):
    return lal.density.fit(points, bandwidth, kernel=kernel).p_value(queries)


def kernel_row(kernel, peers, d=2, h=0.05):
    points, queries, _ = problem(200_000, d, 200_000)
    name = f"{kernel.capitalize()}: fit and p-values, 200,000 by 200,000, d = {d}, h = {h}"
    ours = functools.partial(fit_and_p_values, bandwidth=h, kernel=kernel)
    return Row(name, ours, (points, queries), peers(points, queries), ranked_as(1))


def scikit_learn(points, queries, kernel, part, target=None):
    """The tree is built once, and both searches are timed on a part of the queries."""
    tree = KernelDensity(bandwidth=0.05, kernel=kernel, rtol=1e-6).fit(points)
    name = "scikit-learn's tree, densities only"
    return Peer(name, lambda: tree.score_samples(queries[:part]), target, scale=2 * len(points) / part)


def binned(points, queries, h, nodes):
    """KDEpy's densities on a grid, read off at the points and the queries, and ranked."""
    grid, densities = FFTKDE(bw=h).fit(points).evaluate(nodes)
    axes = [np.unique(x) for x in grid.reshape(len(grid), -1).T]
    on_grid = densities.reshape([nodes] * len(axes))
    read = interpolate.RegularGridInterpolator(axes, on_grid, bounds_error=False, fill_value=0)
    return np.sort(read(points)).searchsorted(read(queries))


def gaussian_row(d, h, nodes, target=None):
    def peers(points, queries):
        kdepy = Peer("KDEpy's binned FFT, **approximate**", lambda: binned(points, queries, h, nodes), target)
        return [scikit_learn(points, queries, "gaussian", 2000), kdepy] if d == 2 else [kdepy]

    return kernel_row("gaussian", peers, d, h)


def tenfold_row():
    points, queries, _ = problem(2_000_000, 2, 2_000_000)
    ours = functools.partial(fit_and_p_values, bandwidth=0.05)
    on_a_tenth = functools.partial(jax.jit(ours), *jax.device_put((points[:200_000], queries[:200_000])))
    peer = Peer("ten times our time on a tenth", on_a_tenth, 10 / 15, scale=10)
    name = "Gaussian: fit and p-values, 2,000,000 by 2,000,000, d = 2, h = 0.05"
    return Row(name, ours, (points, queries), [peer], ranked_as(1))


def epanechnikov_row():
    return kernel_row("epanechnikov", lambda *data: [scikit_learn(*data, "epanechnikov", 20_000, 20)])


def rows():
    yield from kernel_rows(2, (200, None, 30))
    yield from kernel_rows(20, (35, None, 30))
    yield from map(neighbor_row, (128, 384))
    yield from (tree_row(200_000, 2), tree_row(100_000, 6), epanechnikov_row())
    yield from (gaussian_row(2, 0.05, 512, 1.5), gaussian_row(1, 0.05, 1024), gaussian_row(3, 0.2, 128))
    yield tenfold_row()
