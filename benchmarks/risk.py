import functools

import jax
import numpy as np
from scipy import stats

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, close, one_pass

mapie = optional.module("mapie.risk_control.methods")


def rows():
    rng = np.random.default_rng(0)
    losses = (rng.beta(1, 9, (100, 5000)) * np.linspace(1, 0.8, 100)[:, None]).astype(np.float32)

    def certified(method, **options):
        return lambda x: lal.risk.certify(x, 0.095, 0.1, method=method, **options).p_values

    def mapie_p_values():
        return mapie.compute_hoeffding_bentkus_p_value(losses.mean(axis=1, dtype=float), 5000, 0.095)[:, 0]

    def mapie_bets():
        return mapie.get_r_hat_plus(losses.T, np.linspace(0, 0.99, 100), "rcps", "wsr", 0.1, 0.25)[1]

    def ranked_alike(ours, bounds):
        assert stats.spearmanr(ours, bounds).statistic > 0.8

    name, key = "Certify 100 x 5,000", jax.random.key(0)
    peers = [Peer("MAPIE", mapie_p_values, 20), one_pass(losses)]
    yield Row(
        f"{name}, Hoeffding-Bentkus", certified("hoeffding_bentkus"), (losses,), peers, close(0.02, 1e-6)
    )
    yield Row(
        f"{name}, betting",
        certified("betting", key=key),
        (losses,),
        [Peer("MAPIE", mapie_bets, 20)],
        ranked_alike,
    )
    yield Row(f"{name}, Gaffke", certified("gaffke"), (losses,), [], None)
    errors = (rng.random((100, 10_000)) < np.linspace(0.11, 0.07, 100)[:, None]).astype(np.float32)
    tail = [Peer("SciPy's binomial tail", lambda: stats.binom.cdf(errors.sum(axis=1), 10_000, 0.095), 0.5)]
    for jit in (True, False):
        name = "Certify 100 x 10,000 zeros and ones" + ", no jit" * (not jit)
        yield Row(name, certified("gaffke"), (errors,), tail, close(1e-3, 1e-8), jit=jit)
    for n in (10**4, 10**5, 10**6):
        x = rng.beta(1, 9, n).astype(np.float32)
        peers = [Peer("`np.sort`", functools.partial(np.sort, x), 1 / 20 if n == 10**6 else None)]
        yield Row(
            f"Mean limit, {n:,}",
            lambda x: lal.mean_limit(x, 0.05, upper=1.0),
            (x,),
            peers,
            lambda ours, ordered: close(3 / len(ordered) ** 0.5)(ours, ordered.mean()),
        )
