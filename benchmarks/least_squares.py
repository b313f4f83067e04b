import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import lal_jax as lal
from benchmarks.harness import Peer, Row, close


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
        lal.least_squares.fit,
        (x, y),
        peers,
        lambda f, c: close(1e-3, 1e-4)(f.modified_costs, c),
        jit=jit,
    )


def rows():
    yield fit_row(100_000, 50, jit=False)
    for shape in [(100_000, 50), (1_000_000, 20), (1_000_000, 50), (20_000, 250)]:
        yield fit_row(*shape)
    x, y = map(jnp.asarray, problem(100_000))
    fit = jax.jit(lal.least_squares.fit)
    yield Row(
        "100 penalties, 100,000 x 50",
        lal.least_squares.ridge_path,
        (x, y, np.linspace(0, 1000, 100, dtype=np.float32)),
        [Peer("our single fit", lambda: fit(x, y))],
        lambda path, single: close(1e-3, 1e-4)(path.modified_costs[0], single.modified_costs),
    )
