"""What is timed: the three computations, a coverage check and a search."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from benchmarks.device import plain
from benchmarks.harness import Row, close

FLOAT = 4  # bytes


class Sizes(NamedTuple):
    losses: tuple[int, int]
    design: tuple[int, int]
    points: int
    queries: int
    runs: int
    models: int
    steps: int


# The losses and the design far exceed a GPU's cache. Every peer's arrays fit in a few GB.
LARGE = Sizes((64, 10**6), (10**6, 50), points=20_000, queries=100_000, runs=10**7, models=256, steps=1000)
SMALL = Sizes((8, 50_000), (20_000, 20), points=2000, queries=4000, runs=20_000, models=8, steps=50)


class Contest(NamedTuple):
    ours: Row  # with no peers: `theirs` serves every library
    theirs: Callable  # takes a library, and then `arrays`
    arrays: tuple


class Work(NamedTuple):
    name: str
    contest: Callable[[], Contest]  # makes the data, so only one row's are held at a time
    n_bytes: float
    operations: float
    counted: str  # how those two were


def all_work(sizes):
    return [make(sizes) for make in (_limit, _curve, _least_squares, _kernel_sets, _coverage, _search)]


def _normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def _contest(ours, theirs, arrays, check, jit=True):
    return Contest(Row("", ours, arrays, [], check, jit), theirs, arrays)


def _limit(sizes):
    rows, n = sizes.losses

    def contest():
        theirs = functools.partial(plain.limit, rank=int(lal.rank(n, 0.05)))
        return _contest(lambda x: lal.limit(x, 0.05), theirs, (_normal(rows, n),), close(0))

    name = f"Limits, {rows} x {n:,}"
    return Work(name, contest, FLOAT * rows * n, rows * n, "each loss is read once and compared once")


def _curve(sizes):
    rows, n = sizes.losses

    def check(ours, theirs):
        np.testing.assert_array_equal(np.asarray(ours)[:, :-1], theirs)

    def contest():
        return _contest(lambda x: lal.curve(x).limit, plain.curve, (_normal(rows, n),), check)

    counted = "each loss is read once, written once and compared log2(n) times"
    return Work(f"Curves, {rows} x {n:,}", contest, 2 * FLOAT * rows * n, rows * n * math.log2(n), counted)


def _least_squares(sizes):
    n, d = sizes.design

    def ours(x, y):
        return lal.least_squares.fit(x, y).modified_costs

    def contest():
        x = _normal(n, d)
        y = x.sum(axis=1) + _normal(n, seed=1)
        return _contest(ours, plain.modified_costs, (x, y), close(1e-2, 1e-3))

    counted = "x, y and the costs move once; the Gram matrix and the leverages take 2 n d^2 each"
    return Work(f"Least-squares costs, {n:,} x {d}", contest, FLOAT * n * (d + 2), 4 * n * d * d, counted)


def _kernel_sets(sizes, d=8):
    n, n_queries = sizes.points, sizes.queries

    def ours(points, queries):
        return lal.density.fit(points, 1.0).p_value(queries)

    def contest():
        theirs = functools.partial(plain.kernel_p_values, block=n // 4)
        arrays = _normal(n, d), _normal(n_queries, d, seed=1)
        return _contest(ours, theirs, arrays, close(0, 2e-3))  # we count sums within rounding as tied

    name = f"Kernel sets: fit and p-values, {n:,} x {d}, {n_queries:,} queries"
    n_bytes = FLOAT * ((n + n_queries) * d + n_queries)
    pairs = n * (n + n_queries)
    counted = "the data move once; a pair takes 3 d operations for its distance, and 2 for its term"
    return Work(name, contest, n_bytes, pairs * (3 * d + 2), counted)


def _coverage(sizes, n=150, m=30, needed=24):
    n_runs = sizes.runs
    levels = {"alpha": 0.1, "beta": needed / m, "m": m}

    def covered(key):
        losses = jax.random.uniform(key, (n + m,))
        return jnp.sum(losses[n:] <= lal.limit(losses[:n], **levels)) >= needed

    def ours():
        return lal.check_coverage(jax.random.key(0), covered, n_runs, target=0.9).coverage

    def contest():
        shape = {"n_runs": n_runs, "block": n_runs // 50, "n": n, "m": m, "needed": needed}
        theirs = functools.partial(plain.coverage, rank=int(lal.rank(n, **levels)), **shape)
        standard_error = math.sqrt(2 * 0.9 * 0.1 / n_runs)  # of the difference: each side draws its own
        return _contest(ours, theirs, (), close(0, 5 * standard_error), jit=False)

    name = f"Coverage check, {n_runs:,} runs of {n + m} losses, no jit"
    draws = n_runs * (n + m)
    counted = "each draw is written once and read once, and takes Threefry's 110 integer operations"
    return Work(name, contest, 2 * FLOAT * draws, 110 * draws, counted)


def _search(sizes, batch=128, d=64, width=128):
    n_models, n_steps = sizes.models, sizes.steps

    def ours(rates, first, last, xs, ys, held_x, held_y):
        best = lal.tune(
            lambda point: (jnp.asarray(first), jnp.asarray(last)),
            lambda point, weights, batch: plain.mlp_step(jnp, weights, point["rate"], *batch),
            lambda point, weights: plain.mlp_errors(jnp, weights, held_x, held_y)[0][:, 0] ** 2,
            {"rate": rates},
            zip(xs, ys, strict=True),
            0.1,
            n_steps=n_steps,
            rungs=None,  # so that both sides do the same work
            by="mean",
        )
        return best.index, best.state

    def contest():
        x = _normal((n_steps + 16) * batch, d)
        y = np.tanh(x[:, 0]) + x[:, 1] / 2
        held = 16 * batch
        rates = np.geomspace(1e-4, 3e-2, n_models, dtype=np.float32)
        weights = _normal(d, width, seed=1) / d**0.5, _normal(width, 1, seed=2) / width**0.5
        batches = x[held:].reshape(n_steps, batch, d), y[held:].reshape(n_steps, batch)

        def check(ours, their_losses):
            index, state = jax.device_get(ours)
            our_losses = plain.mlp_errors(np, state, x[:held], y[:held])[0][:, 0] ** 2
            close(1e-2, 1e-3)(our_losses, their_losses[index])
            close(0.05)(our_losses.mean(), their_losses.mean(axis=1).min())  # we pick on half the examples

        return _contest(ours, plain.search, (rates, *weights, *batches, x[:held], y[:held]), check, jit=False)

    name = f"Search, {n_models} MLPs of {d} x {width}, {n_steps:,} steps, no pruning, no jit"
    weight_steps = n_models * n_steps * d * width
    counted = "a step reads and writes each first-layer weight once, with 4 operations for each example"
    return Work(name, contest, 2 * FLOAT * weight_steps, 4 * batch * weight_steps, counted)
