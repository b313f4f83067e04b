import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from scipy import stats

import lal_jax as lal
from benchmarks.harness import Peer, Row, close

SIZES, RUNS = (20, 100, 500), 200_000
LAWS = {
    "normal": (jax.random.normal, lambda rng, shape: rng.standard_normal(shape, np.float32)),
    "exponential": (jax.random.exponential, lambda rng, shape: rng.standard_exponential(shape, np.float32)),
    "uniform": (jax.random.uniform, lambda rng, shape: rng.random(shape, np.float32)),
}


def welch(rng, point):
    """About a millisecond."""
    return {"rejects": stats.ttest_ind(*rng.normal(size=(2, point["n"])), equal_var=False).pvalue < 0.05}


def plain(n_runs, executor=None):
    study = lal.study(
        jax.random.key(0), welch, [{"n": 10}, {"n": 30}], n_runs, compiled=False, executor=executor
    )
    return study.values["rejects"].mean()


def bare_loop(n_runs):
    rng = np.random.default_rng(0)
    results = [welch(rng, {"n": n}) for n in (10, 30) for _ in range(n_runs)]
    return np.mean([result["rejects"] for result in results])


def on_two_processes(n_runs):
    """With their start."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return plain(n_runs, pool)


def three_limits(key, point):
    """Two order statistics, the LAL limit's and that at 0.9 n, and the limit that assumes a normal law."""
    n, losses = point["n"], LAWS[point["law"]][0](key, (point["n"] + 1,))
    new, old = losses[0], losses[1:]
    limits = *lal.limit(old, [0.1, 1 - 9 * n // 10 / (n + 1)]), old.mean() + 1.2816 * old.std()
    return {
        name: {"covered": new <= x} for name, x in zip(("LAL", "quantile", "normal"), limits, strict=True)
    }


def compiled():
    grid = lal.grid(law=list(LAWS), n=lal.static(SIZES))
    return lal.study(jax.random.key(0), three_limits, grid, RUNS).table()["mean"].to_numpy()


def vectorised():
    rng, found = np.random.default_rng(0), []
    for _, draw in LAWS.values():
        for n in SIZES:
            losses = draw(rng, (RUNS, n + 1))
            new, old = losses[:, 0], np.sort(losses[:, 1:])
            limits = (
                old[:, -(-9 * (n + 1) // 10) - 1],
                old[:, 9 * n // 10 - 1],
                old.mean(axis=1) + 1.2816 * old.std(axis=1),
            )
            found += [np.mean(new <= limit) for limit in limits]
    return found


def rows():
    loop = Peer("a bare loop", lambda: bare_loop(500), 1 / 1.1)
    yield Row(
        "Plain study, 1,000 runs of a t-test",
        lambda: plain(500),
        (),
        [loop],
        close(0, 0.1),
        jit=False,
        paired=12,
    )
    here = Peer("ours in one process", lambda: plain(15_000), 1.6)
    yield Row(
        "Plain study, 30,000 runs on two processes",
        lambda: on_two_processes(15_000),
        (),
        [here],
        close(0),
        jit=False,
    )
    numpy = Peer("NumPy, vectorised", vectorised, 1)
    yield Row(
        "Compiled study, 9 scenarios of 200,000 runs", compiled, (), [numpy], close(0, 0.006), jit=False
    )
