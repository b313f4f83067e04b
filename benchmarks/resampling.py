import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, arithmetic_peak, close

scoringrules = optional.module("scoringrules")

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


def bootstrap_row(n, method, target):
    x = RNG.exponential(size=n).astype(np.float32)

    def ours(key, x):
        return lal.resampling.bootstrap(key, jnp.mean, x).interval(0.05, method)

    def scipy():  # batches that fit the cache are SciPy's fastest setting
        return stats.bootstrap((x,), np.mean, method=method, batch=200_000 // n, rng=RNG).confidence_interval

    peers = [Peer("`scipy.stats.bootstrap`", scipy, target)] if target else []
    peers.append(arithmetic_peak(n * 9999 * 112 / 2))  # Threefry's operations, on twice as many units
    return Row(f"Bootstrap of {n:,} values, {method}", ours, (KEY, x), peers, close(0, 0.2 / n**0.5))


def test_rows():
    a, b = RNG.standard_normal((2, 1000), np.float32)

    def gap(a, b, axis=-1):
        return a.mean(axis) - b.mean(axis)

    def scipy(data, statistic, kind):
        options = {
            "permutation_type": kind,
            "alternative": "greater",
            "vectorized": True,
            "batch": 500,
            "rng": RNG,
        }
        return lambda: stats.permutation_test(data, statistic, **options).pvalue

    peers = [Peer("`scipy.stats.permutation_test`", scipy((a - b,), np.mean, "samples"), 50)]
    yield Row(
        "Paired test, 1,000",
        lambda *x: lal.resampling.paired_test(*x).p_value,
        (KEY, a, b),
        peers,
        close(0, 0.03),
    )
    peers = [Peer("`scipy.stats.permutation_test`", scipy((a, b), gap, "independent"), 1)]
    yield Row(
        "Two-sample test, 1,000 + 1,000",
        lambda key, a, b: lal.resampling.permutation_test(key, gap, a, b).p_value,
        (KEY, a, b),
        peers,
        close(0, 0.03),
    )


def crps_row():
    y, members = RNG.standard_normal(100_000, np.float32), RNG.standard_normal((100_000, 50), np.float32)

    def theirs(backend):
        optional.require("scoringrules")
        optional.require(backend)
        return scoringrules.crps_ensemble(y, members, estimator="qd", backend=backend)

    peers = [
        Peer(f"scoringrules, {backend}", lambda backend=backend: theirs(backend), 3)
        for backend in ("numba", "numpy", "jax")
    ]
    return Row("Ensemble CRPS, 100,000 x 50", lal.scores.crps_ensemble, (y, members), peers, close(1e-3))


def rows():
    yield bootstrap_row(1000, "basic", 5)
    yield bootstrap_row(10_000, "basic", None)
    yield bootstrap_row(100_000, "basic", None)
    yield bootstrap_row(20_000, "bca", 5)
    yield from test_rows()
    yield crps_row()
    x = RNG.random(10**6, np.float32)
    yield Row(
        "999 resamples of 1,000,000 values",
        lambda key, x: lal.resampling.bootstrap(key, jnp.mean, x, n_resamples=999).bias,
        (KEY, x),
        [],
        None,
    )
