"""What is compared: the contract test's cases, and the sizes, ties and jobs that those leave out."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from benchmarks.device import large, results, ties
from benchmarks.device.case import Case, as_counts, new_key
from lal_jax import resampling
from tests.contract_cases import CASES

# The contract's cases whose floats are picked from the data, or computed with no rounding.
ORDER_STATISTICS = {
    "LossBuffer", "band", "cluster_limit", "conformal.fit_quantile_intervals", "conformal.jackknife_plus",
    "curve", "grid", "group", "limit", "lower_limit", "online.limit_sequence", "scores.zero_one", "select",
    "select, split", "select, tail mean", "sweep", "training.Tracker", "training.monitor",
    "two_sided_limits", "weighted_limit",
}  # fmt: skip

# The contract's cases whose values lie under the tolerance. Each has a case of its name in `results`.
TOO_SMALL = {"risk.certify"}


def all_cases():
    contract = [_from_contract(name) for name in CASES if name not in TOO_SMALL]
    beyond_it = [*results.all_cases(), *large.all_cases(), *ties.all_cases()]
    return [*contract, *beyond_it, *_jobs(), *_helpers()]


def _from_contract(name):
    kind = "exact" if name in ORDER_STATISTICS else "rounded"
    return Case(name, lambda *arguments: {kind: CASES[name].call(*arguments)}, CASES[name].arguments)


# The jobs' functions draw uniforms and take no matrix product: normal draws and TF32 differ by device.
def _limit_and_next(key, n=59):
    losses = jax.random.uniform(key, (n + 1,))
    return lal.limit(losses[1:], 0.05), losses[0]


def _covered(key):
    limit, new = _limit_and_next(key)
    return new <= limit


def _sweep(losses):
    def limit(point, losses):
        return lal.limit(point["scale"] * losses[: point["n"]], 0.05)

    grid = lal.grid(n=lal.static([59, 200]), scale=2.0 ** np.arange(5))
    return {"exact": lal.sweep(limit, grid, losses, batch_size=2)}


def _check_coverage():
    check = lal.check_coverage(new_key(), _covered, 20_000, target=0.95, tolerance=0.01)
    misses = 20_000 - as_counts(check.coverage, 20_000)
    return {"exact": (bool(check), misses), "rounded": (check.low, check.high)}


def _study():
    def trial(key, point):
        limit, new = _limit_and_next(key, point["n"])
        return {"limit": limit, "covered": new <= limit}

    study = lal.study(new_key(), trial, lal.grid(n=lal.static([19, 59])), 2000)
    return {"exact": study.values}


def _errors(weights, x):
    """Of a linear model whose true weights are 1, 2 and 3, with the last column as noise."""
    return (x[:, :3] * (weights - jnp.arange(1.0, 4.0))).sum(axis=1) + x[:, 3]


def _descend(weights, rate, x):
    return weights - rate * (_errors(weights, x)[:, None] * x[:, :3]).mean(axis=0)


def _tune(held_out, batches):
    best = lal.tune(
        lambda point: jnp.zeros(3),
        lambda point, weights, batch: _descend(weights, point["rate"], batch),
        lambda point, weights: _errors(weights, held_out) ** 2,
        lal.grid(rate=np.geomspace(1e-3, 5e-2, 16)),
        iter(np.asarray(batches)),
        0.1,
        n_steps=len(batches),
    )
    return {"exact": (best.index, best.steps, best.best_step), "rounded": (best.limit, best.state)}


def _watch(held_out):
    """The weights pass the true ones, so the loss falls and then rises."""
    tracker = lal.watch(jnp.zeros(3), 0.1, patience=2, max_evaluations=20)
    for quarters in range(20):
        weights = jnp.arange(1.0, 4.0) * (quarters / 4)
        tracker = tracker.update(_errors(weights, held_out) ** 2, weights)
        if tracker.should_stop:
            break
    report, latest = lal.training.report(tracker), lal.training.latest(tracker)
    return {"true": quarters == 6, "exact": tracker.best_state, "rounded": (report.limits, latest)}


def _jobs():
    rng = np.random.default_rng(1)
    held_out = rng.standard_normal((200, 4), np.float32)
    batches = rng.standard_normal((64, 20, 4), np.float32)
    yield Case("sweep, static axis, no jit", _sweep, (rng.random(200, np.float32),), jit=False)
    yield Case("check_coverage, with a tolerance, no jit", _check_coverage, jit=False)
    yield Case("study", _study, jit=False)
    yield Case("tune", _tune, (held_out, batches), jit=False)
    yield Case("watch, until it stops, no jit", _watch, (held_out,), jit=False)


def _masks(folds):
    """The host works out these folds' labels, and the device their masks."""
    return jax.vmap(folds.masks)(jnp.arange(folds.count))


def _helpers():
    """The public functions that take no data, and so have no case in the contract."""
    calls = {
        "random_grid": lambda: lal.random_grid(new_key(), 8, a=np.arange(100.0)),
        "join": lambda: lal.join(lal.grid(a=[1.0, 2.0]), lal.grid(a=[3.0])),
        "resampling.k_fold": lambda: resampling.k_fold(new_key(), 50),
        "resampling.leave_future_out": lambda: _masks(resampling.leave_future_out(50)),
        "resampling.leave_group_out": lambda: _masks(resampling.leave_group_out(jnp.arange(50) % 7)),
        "resampling.leave_one_out": lambda: resampling.leave_one_out(50),
        "resampling.random_splits": lambda: resampling.random_splits(new_key(), 50, n_test=10),
    }
    for name, call in calls.items():
        yield Case(name, lambda call=call: {"exact": call()}, jit=False)
