import functools
import json
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import lal_jax as lal
from benchmarks.harness import Peer, Row, close
from examples._mlp import MLP, digits, train

KEY = jax.random.key(0)


def coverage_rows(name, draw, draw_numpy):
    runs, n, m, i = 200_000, 150, 30, 24
    k, rng = lal.rank(n, 0.1, beta=0.8, m=m), np.random.default_rng(0)

    def covered(key):
        losses = draw(key, (n + m,))
        return jnp.sum(losses[n:] <= lal.limit(losses[:n], 0.1, beta=0.8, m=m)) >= i

    def loop():
        draws = (draw_numpy(rng, n + m) for _ in range(runs))
        return np.mean([np.sum(x[n:] <= np.sort(x[:n])[k - 1]) >= i for x in draws])

    def quantile_loop():
        draws = (draw_numpy(rng, n + m) for _ in range(runs // 10))
        level = (k - 0.5) / n
        return np.mean(
            [np.sum(x[n:] <= np.quantile(x[:n], level, method="inverted_cdf")) >= i for x in draws]
        )

    def vectorised():
        x = draw_numpy(rng, (runs, n + m))
        return np.mean(np.sum(x[:, n:] <= np.sort(x[:, :n])[:, k - 1 : k], axis=1) >= i)

    def ours(key):
        return lal.check_coverage(key, covered, runs, target=0.9).coverage

    peers = [
        Peer("loop over `np.sort`", loop),
        Peer("loop over `np.quantile`", quantile_loop, None, close(0, atol=0.01), scale=10),
        Peer("NumPy, vectorised", vectorised, 3),
    ]
    yield Row(f"200,000 coverage runs, {name} losses", ours, (KEY,), peers, close(0, atol=0.004))

    def estimated():
        return lal.monte_carlo(KEY, covered, runs).mean

    if name == "normal":
        yield Row(
            "The same by `monte_carlo`, no jit", estimated, (), peers[-1:], close(0, atol=0.004), jit=False
        )


def sweep_row(name, fn, points, shared, target):
    one, rows = jax.jit(fn), list(points)
    peers = [
        Peer("loop over one jitted run", lambda: np.stack([one(point, *shared) for point in rows]), target)
    ]
    return Row(
        name, lambda points, *shared: lal.sweep(fn, points, *shared), (points, *shared), peers, close(0.02)
    )


def mlp_loss(weight_decay, training, held_out):
    model = MLP((64,))
    return model.losses(
        train(model, KEY, weight_decay, training, epochs=20, batch_size=100), *held_out
    ).mean()


def tiny_model(per_example):
    """A linear predictor's loss after 200 steps of gradient descent."""

    def run(rate, x, y):
        def loss(w):
            return per_example(x @ w, y).mean()

        return loss(jax.lax.fori_loop(0, 200, lambda _, w: w - rate * jax.grad(loss)(w), jnp.zeros(8)))

    return run


def tiny_data():
    x = np.random.default_rng(0).normal(size=(100, 8)).astype(np.float32)
    return jnp.logspace(-3, 0, 256), (jnp.asarray(x), jnp.asarray(x[:, 0] > 0, float))


def eager_work():
    rates, data = tiny_data()
    model = tiny_model(optax.sigmoid_binary_cross_entropy)

    def covered(key):
        losses = jax.random.normal(key, (180,))
        return jnp.sum(losses[150:] <= lal.limit(losses[:150], 0.1, beta=0.8, m=30)) >= 24

    return {
        "Sweep of 256 tiny logistic models, no jit": lambda: lal.sweep(model, rates, *data),
        "200,000 coverage runs, no jit": lambda: (
            lal.check_coverage(KEY, covered, 200_000, target=0.9).coverage
        ),
    }


def core_rows():
    """The peer is the same call in a process that has been pinned to one core from its start."""
    code = (
        "import os, sys; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "from benchmarks.parallel import eager_work; work = eager_work()\n"
        "for name in sys.stdin: print(work[name.strip()]().tolist(), flush=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as pinned:

        def ask(name):
            print(name, file=pinned.stdin, flush=True)
            return json.loads(pinned.stdout.readline())

        for name, work in eager_work().items():
            yield Row(
                name,
                work,
                (),
                [Peer("ours on one core", functools.partial(ask, name), 1.6)],
                close(1e-6),
                jit=False,
            )


def checkpoint_row():
    def sweep(folder=None):
        return lal.sweep(mlp_loss, jnp.logspace(-4, -2, 512), *data, checkpoint=folder)

    def stored():
        with tempfile.TemporaryDirectory() as folder:
            return sweep(folder)

    data = digits(900)
    return Row(
        "Sweep of 512 MLPs with a checkpoint",
        stored,
        (),
        [Peer("ours without", sweep, 1 / 1.05)],
        close(0),
        jit=False,
    )


def hook_rows():
    model, rng = MLP((250, 250, 250)), np.random.default_rng(0)
    batch = jnp.asarray(rng.random((1024, 784), np.float32)), jnp.asarray(rng.integers(0, 10, 1024))
    params = model.init(KEY, batch[0])

    def stepper(optimizer, metric=None):
        graph, metric_state = nnx.split(metric)

        @jax.jit
        def step(params, state, metric_state, batch):
            def mean_loss(params):
                losses = model.losses(params, *batch)
                return losses.mean(), losses

            grads, losses = jax.grad(mean_loss, has_aux=True)(params)
            if metric is not None:
                live = nnx.merge(graph, metric_state)
                live.update(values=losses)
                metric_state = nnx.state(live)
            updates, state = optimizer.update(grads, state, params)
            return losses, optax.apply_updates(params, updates), state, metric_state

        state = optimizer.init(params)
        return lambda: jax.block_until_ready(step(params, state, metric_state, batch))[0]

    adam = optax.adam(0.01)
    monitor = lal.training.monitor(lambda p: model.losses(p, *batch), 0.05, every=100, max_evaluations=20)
    plain = [Peer("plain step", stepper(adam), 1 / 1.03)]
    steps = {
        "the monitor": stepper(optax.chain(adam, monitor)),
        "the metric": stepper(adam, lal.training.LimitMetric(10_000, 0.05)),
    }
    for name, step in steps.items():
        yield Row(f"MNIST step with {name}", step, (), plain, close(), jit=False, paired=1000)
    yield Row(
        "MNIST step, as a control",
        stepper(adam),
        (),
        [plain[0]._replace(target=None)],
        close(),
        jit=False,
        paired=1000,
    )


def rows():
    yield from coverage_rows(
        "normal", jax.random.normal, lambda rng, shape: rng.standard_normal(shape, np.float32)
    )
    yield from coverage_rows("uniform", jax.random.uniform, lambda rng, shape: rng.random(shape, np.float32))
    yield sweep_row("Sweep of 8 MLPs", mlp_loss, jnp.logspace(-4, -2, 8), digits(900), 1 / 1.1)
    rates, data = tiny_data()
    for name, loss in (("linear", optax.l2_loss), ("logistic", optax.sigmoid_binary_cross_entropy)):
        yield sweep_row(f"Sweep of 256 tiny {name} models", tiny_model(loss), rates, data, 3)
    yield from core_rows()
    yield checkpoint_row()
    yield from hook_rows()
