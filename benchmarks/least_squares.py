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


def fit_row(n):
    x, y = problem(n)

    def statsmodels():
        result = sm.OLS(y, x).fit()
        h = result.get_influence().hat_matrix_diag
        return result.resid**2 * (1 + 6 * h / (1 - h))

    peers = [
        Peer(
            "statsmodels, with leverages", statsmodels, 5, lambda f, c: close(1e-3, 1e-4)(f.modified_costs, c)
        ),
        Peer("`np.linalg.lstsq`", lambda: np.linalg.lstsq(x, y)[0], 1),
    ]
    return Row(f"Fit, {n:,} x 50", lal.least_squares.fit, (x, y), peers, lambda f, c: close(1e-4)(f.coef, c))


def rows():
    yield fit_row(100_000)
    yield fit_row(1_000_000)
    x, y = map(jnp.asarray, problem(100_000))
    fit = jax.jit(lal.least_squares.fit)
    yield Row(
        "100 penalties, 100,000 x 50",
        lal.least_squares.ridge_path,
        (x, y, np.linspace(0, 1000, 100, dtype=np.float32)),
        [Peer("our single fit", lambda: fit(x, y), 1 / 5)],
        lambda path, single: close(1e-3, 1e-4)(path.modified_costs[0], single.modified_costs),
    )
