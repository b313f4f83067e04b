import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LinearRegression, RidgeCV

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, close

sm = optional.module("statsmodels.api")
CrossConformalRegressor = optional.module("mapie.regression").CrossConformalRegressor

ls = lal.least_squares
PENALTIES = np.logspace(-2, 3, 50, dtype=np.float32)


def problem(n, d=50):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, d), np.float32)
    return x, x.sum(axis=1) + rng.standard_normal(n, np.float32)


def fit_row(n, d, jit=True):
    x, y = problem(n, d)

    def statsmodels():
        result = sm.OLS(y, x).fit()
        h = result.get_influence().hat_matrix_diag
        return result.resid**2 * (1 + 6 * h / (1 - h))

    def cholesky():
        wide = x.astype(float)
        inverse = np.linalg.inv(np.linalg.cholesky(wide.T @ wide))
        vectors = wide @ inverse.T
        h = np.einsum("ij,ij->i", vectors, vectors)
        return (y - vectors @ (y @ vectors)) ** 2 * (1 + 6 * h / (1 - h))

    peers = [Peer("NumPy's float64 Cholesky", cholesky, 2), Peer("statsmodels, with leverages", statsmodels)]
    name = f"Fit, {n:,} x {d}" + ", no jit" * (not jit)
    return Row(
        name,
        ls.fit,
        (x, y),
        peers,
        lambda f, c: close(1e-3, 1e-4)(f.modified_costs, c),
        jit=jit,
    )


def numpy_misses(n_runs, penalties, n=100, d=5, alpha=0.1):
    """The same check in batches that fit the cache: a factorisation for each run, then matrix products."""
    rng, rank, batch = (
        np.random.default_rng(0),
        int(np.ceil((n + 1) * (1 - alpha))),
        50 if penalties.size else 500,
    )
    misses = 0
    for _ in range(n_runs // batch):
        draws = rng.standard_normal((batch, n + 1, d + 1), np.float32)
        x, y = draws[..., :d], draws.sum(axis=2)
        (x, new_x), (y, new_y) = (x[:, 1:], x[:, :1]), (y[:, None, 1:], y[:, :1])
        costs, predictions = numpy_path(x, y, new_x, penalties) if penalties.size else numpy_fit(x, y, new_x)
        limits = np.partition(costs, rank - 1)[..., rank - 1]
        misses += np.sum((new_y - predictions) ** 2 > limits, axis=0)
    return misses / n_runs


def numpy_fit(x, y, new_x):
    mapped = x @ np.linalg.inv(x.mT @ x)
    coef, h = y @ mapped, np.einsum("bij,bij->bi", mapped, x)[:, None]
    costs = np.where(h < 1 / 7, (y - coef @ x.mT) ** 2 * (1 + 6 * h / (1 - h)), np.inf)
    return costs, (coef @ new_x.mT)[..., 0]


def numpy_path(x, y, new_x, penalties):
    n, (eigenvalues, directions) = x.shape[1], np.linalg.eigh(x.mT @ x)
    z, eigenvalues, mu = (
        (x @ directions).mT,
        eigenvalues[:, None],
        penalties[:, None] / np.float32(x.shape[1]),
    )
    coef = (y @ z.mT) / (eigenvalues + n * mu)
    weights, squares = 1 / (eigenvalues + (n - 1) * mu), z * z
    residuals, h, cross = y - coef @ z, weights @ squares, (weights * mu * coef) @ z
    gap, own = residuals - cross, np.sum(weights * (mu * coef) ** 2, axis=2, keepdims=True)
    costs = residuals**2 + 6 * (own + gap * gap * h / (1 - h) - cross * (residuals + gap))
    costs[(1 / (eigenvalues + (n - 7) * mu)) @ squares >= 1 / 7] = np.inf
    return costs, (coef @ (new_x @ directions).mT)[..., 0]


def coverage_row(name, n_runs, penalties, target, tight=False):
    def missed(key):
        draws = jax.random.normal(key, (101, 6))
        x, y = draws[:, :5], draws.sum(axis=1)
        if penalties.size:
            fit = ls.ridge_path(x[1:], y[1:], penalties, tight=tight)
            return (y[0] - fit.predict(x[0])) ** 2 > fit.limit(0.1)
        fit = ls.fit(x[1:], y[1:])
        return (y[0] - fit.predict(x[0])) ** 2 > fit.limit(0.1, tight=False)

    def agrees(ours, theirs):
        assert (
            np.all(ours < 0.115)
            and np.all(ours > theirs - 0.015)
            and (tight or np.all(ours < theirs + 0.015))
        )

    peer = Peer("batched NumPy" + ", modified costs" * tight, lambda: numpy_misses(n_runs, penalties), target)
    return Row(
        name, lambda key: lal.monte_carlo(key, missed, n_runs).mean, (jax.random.key(0),), [peer], agrees
    )


def path_row():
    x, y = problem(20_000, 20)
    penalties = np.logspace(-2, 4, 100, dtype=np.float32)

    def agrees(path, search):
        close(1e-3)(path.coef[np.argmin(np.abs(penalties - search.alpha_))], search.coef_)

    peer = Peer("`RidgeCV`", lambda: RidgeCV(penalties, fit_intercept=False).fit(x, y))
    return Row(
        "100 penalties, 20,000 x 20, no jit", ls.ridge_path, (x, y, penalties), [peer], agrees, jit=False
    )


def tune_row():
    x, y = problem(20_000, 20)
    penalties = np.logspace(-2, 4, 100, dtype=np.float32)
    peer = Peer("`RidgeCV`", lambda: RidgeCV(penalties, fit_intercept=False).fit(x, y))
    arguments = jax.random.key(0), x, y, penalties
    return Row(
        "`tune`, the same", ls.tune, arguments, [peer], lambda a, b: close(1e-2)(a.coef, b.coef_), jit=False
    )


def interval_row():
    x, y = problem(11_000, 10)
    x, y, queries = x[:1000], y[:1000], x[1000:]

    def jackknife_plus():
        model = CrossConformalRegressor(LinearRegression(), 0.9, method="plus", cv=-1)
        return model.fit_conformalize(x, y).predict_interval(queries)[1][..., 0].T

    return Row(
        "Intervals for 10,000 queries, 1,000 x 10",
        lambda x, y, queries: ls.interval(x, y, queries, 0.1, intercept=True),
        (x, y, queries),
        [Peer("MAPIE's jackknife+", jackknife_plus, 20)],
        close(0, 0.2),
    )


def shared_row(n=1000, d=50, count=2000):
    x, y = problem(n, d)
    columns = y[:, None] + np.random.default_rng(1).standard_normal((n, count), np.float32)

    def by_qr():
        vectors = np.linalg.qr(x)[0]
        h = np.square(vectors).sum(axis=1)
        return (columns.T - columns.T @ vectors @ vectors.T) ** 2 * (1 + 6 * h / (1 - h))

    name = f"Fit, {n:,} x {d}, {count:,} columns of y"
    return Row(
        name,
        lambda x, y: ls.fit(x, y).modified_costs,
        (x, columns),
        [Peer("NumPy's float32 QR", by_qr)],
        close(1e-3, 1e-3),
    )


def rows():
    yield coverage_row("100,000 coverage runs of a fit, 100 x 5", 100_000, np.zeros(0), 2)
    yield coverage_row("10,000 runs of 50 penalties", 10_000, PENALTIES, 3)
    yield coverage_row("The same, tight", 10_000, PENALTIES, 1, tight=True)
    yield path_row()
    yield tune_row()
    yield interval_row()
    yield shared_row()
    yield fit_row(100_000, 50, jit=False)
    for shape in [(100_000, 50), (1_000_000, 20), (1_000_000, 50), (20_000, 250)]:
        yield fit_row(*shape)
    x, y = map(jnp.asarray, problem(100_000))
    fit = jax.jit(ls.fit)
    yield Row(
        "100 penalties, 100,000 x 50",
        ls.ridge_path,
        (x, y, np.linspace(0, 1000, 100, dtype=np.float32)),
        [Peer("our single fit", lambda: fit(x, y))],
        lambda path, single: close(1e-3, 1e-4)(path.modified_costs[0], single.modified_costs),
    )
