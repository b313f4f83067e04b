import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, close, one_pass
from lal_jax._core.ranks import _host_ranks

ConformalRegressor = optional.module("crepes").ConformalRegressor

ALPHAS = np.arange(1, 100) / 100


DRAWS = {
    "uniform": lambda rng, shape: rng.random(shape),
    "squared normal": lambda rng, shape: rng.normal(size=shape) ** 2,
    "heavy-tailed": lambda rng, shape: rng.pareto(0.5, shape),
    "tied": lambda rng, shape: rng.poisson(1, shape),
}


def limit_rows(batch, n, kind="uniform"):
    losses = DRAWS[kind](np.random.default_rng(0), (batch, n)).astype(np.float32)
    k, indices = lal.rank(n, 0.05) - 1, lal.rank(n, ALPHAS) - 1

    def nearby(ours, theirs):
        """Quantiles interpolate between neighbouring losses, so compare the shares below them."""
        ordered = np.sort(losses[0])
        ends = [
            ordered.searchsorted(np.ravel(x[0]), side) for x in (ours, theirs) for side in ("left", "right")
        ]
        assert np.all((ends[0] <= ends[3] + 3) & (ends[2] <= ends[1] + 3))

    def crepes():
        fitted = [ConformalRegressor().fit(row) for row in losses]
        return [[model.predict_int(np.zeros(1), confidence=1 - a)[0, 1] for a in ALPHAS] for model in fitted]

    def pure_xla(x):
        with lal.pure_xla():
            return lal.limit(x, 0.05)

    on_device, quantile = jnp.asarray(losses), jax.jit(lambda x: jnp.quantile(x, 0.95, axis=1))
    size, plain = f"{batch} x {n:,}" + f", {kind}" * (kind != "uniform"), kind == "uniform"
    peers = [
        Peer("`np.partition`", lambda: np.partition(losses, k, axis=1)[:, k]),
        Peer("`np.quantile`", lambda: np.quantile(losses, 0.95, axis=1), None, nearby),
        one_pass(losses),
    ][: 3 if plain else 1]
    yield Row(f"One limit, {size}", lambda x: lal.limit(x, 0.05), (losses,), peers, close(0))
    peers = [
        Peer("`np.sort`", lambda: np.sort(losses)[:, indices]),
        Peer("`np.quantile`", lambda: np.quantile(losses, 1 - ALPHAS, axis=1).T, None, nearby),
        Peer("crepes", crepes, None, nearby),
    ][: 3 if plain else 1]
    yield Row(f"99 levels, {size}", lambda x: lal.limit(x, ALPHAS), (losses,), peers, close(0))
    peers = [Peer("`jnp.quantile`", lambda: quantile(on_device), 3)]
    if plain:
        yield Row(f"One limit, pure XLA, {size}", pure_xla, (losses,), peers, nearby)


def uncached_rank(m):
    _host_ranks.rank.cache_clear()
    return lal.rank(10**8, 0.05, beta=0.95, m=m)


def rows():
    for kind in DRAWS:
        yield from limit_rows(64, 10_000, kind)
        yield from limit_rows(64, 100_000, kind)
    yield from limit_rows(640, 10_000)
    losses, lengths = np.random.default_rng(0).random(2000, np.float32), itertools.cycle(range(500, 1500))
    peers = [Peer("`np.partition`", lambda: np.partition(losses[:1000], 950)[950])]
    yield Row(
        "One limit, no jit, new lengths near 1,000",
        lambda: lal.limit(losses[: next(lengths)], 0.05),
        (),
        peers,
        close(0, 0.02),
        jit=False,
    )
    peers = [Peer("`scipy.stats.binom`", lambda: stats.binom.isf(0.05, 10**8, 0.95) + 1)]
    yield Row("Rank, n = 10^8, m = inf", lambda: uncached_rank(math.inf), (), peers, close(0), jit=False)
    yield Row("Rank, n = 10^8, m = 10^9", lambda: uncached_rank(10**9), (), [], close(0), jit=False)
