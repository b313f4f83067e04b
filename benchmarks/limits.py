import math

import jax
import jax.numpy as jnp
import numpy as np
from crepes import ConformalRegressor
from scipy import stats

import lal_jax as lal
from benchmarks.harness import Peer, Row, close
from lal_jax._core.guarantees import _host_ranks

ALPHAS = np.arange(1, 100) / 100


def limit_rows(batch, n):
    losses = np.random.default_rng(0).random((batch, n), np.float32)
    k, indices = lal.rank(n, 0.05) - 1, lal.rank(n, ALPHAS) - 1
    nearby = close(0, atol=30 / n)  # quantiles interpolate between neighbouring losses

    def crepes():
        fitted = [ConformalRegressor().fit(row) for row in losses]
        return [[model.predict_int(np.zeros(1), confidence=1 - a)[0, 1] for a in ALPHAS] for model in fitted]

    def pure_xla(x):
        with lal.pure_xla():
            return lal.limit(x, 0.05)

    on_device, quantile = jnp.asarray(losses), jax.jit(lambda x: jnp.quantile(x, 0.95, axis=1))
    size = f"{batch} x {n:,}"
    peers = [
        Peer("`np.quantile`", lambda: np.quantile(losses, 0.95, axis=1), 4, nearby),
        Peer("`np.partition`", lambda: np.partition(losses, k, axis=1)[:, k], 1 / 1.5),
    ]
    yield Row(f"One limit, {size}", lambda x: lal.limit(x, 0.05), (losses,), peers, close(0))
    peers = [
        Peer("`np.quantile`", lambda: np.quantile(losses, 1 - ALPHAS, axis=1).T, 10, nearby),
        Peer("crepes", crepes, 10, nearby),
        Peer("`np.sort`", lambda: np.sort(losses)[:, indices], 1 / 1.5),
    ]
    yield Row(f"99 levels, {size}", lambda x: lal.limit(x, ALPHAS), (losses,), peers, close(0))
    peers = [Peer("`jnp.quantile`", lambda: quantile(on_device), 3)]
    yield Row(f"One limit, pure XLA, {size}", pure_xla, (losses,), peers, nearby)


def uncached_rank(m):
    _host_ranks.rank.cache_clear()
    return lal.rank(10**8, 0.05, beta=0.95, m=m)


def rows():
    yield from limit_rows(64, 10_000)
    yield from limit_rows(640, 10_000)
    yield from limit_rows(64, 100_000)
    losses = np.random.default_rng(0).random(1000, np.float32)
    peers = [Peer("`np.quantile`", lambda: np.quantile(losses, 0.95))]
    yield Row(
        "One limit, no jit, 1,000", lambda: lal.limit(losses, 0.05), (), peers, close(0, 0.01), jit=False
    )
    peers = [Peer("`scipy.stats.binom`", lambda: stats.binom.isf(0.05, 10**8, 0.95) + 1)]
    yield Row("Rank, n = 10^8, m = inf", lambda: uncached_rank(math.inf), (), peers, close(0), jit=False)
    yield Row("Rank, n = 10^8, m = 10^9", lambda: uncached_rank(10**9), (), [], close(0), jit=False)
