"""A linear model that trains in microseconds, and the same training in NumPy."""

import jax.numpy as jnp
import numpy as np

import lal_jax as lal

_rng = np.random.default_rng(0)
X = _rng.normal(size=(600, 3)).astype(np.float32)
Y = (X @ [1, -2, 0.5] + 0.3 * _rng.normal(size=600)).astype(np.float32)
HELD_OUT = X[400:], Y[400:]
GRID = {"rate": np.repeat(np.float32([0.001, 0.003, 0.01, 0.03]), 4), "decay": np.tile([0, 0.1, 0.3, 1], 4)}


def init(point):
    return {"w": jnp.zeros(3), "count": 0}


def step(point, state, batch):
    x, y = batch
    gradient = (x @ state["w"] - y) @ x / len(y) + point["decay"] * state["w"]
    return {"w": state["w"] - point["rate"] * gradient, "count": state["count"] + 1}


def losses(point, state):
    return abs(HELD_OUT[1] - HELD_OUT[0] @ state["w"])


def batches(count=10**9, size=20):
    for i in range(count):
        rows = (size * i + np.arange(size)) % 400
        yield X[rows], Y[rows]


def trained(point, source):
    state = {"w": np.zeros(3), "count": 0}
    for batch in source:
        state = step(point, state, batch)
    return state


def tuned(grid=GRID, source=None, *, functions=(init, step, losses), n_steps=160, **options):
    return lal.tune(
        *functions, grid, batches() if source is None else source, 0.1, n_steps=n_steps, **options
    )


def summary(best):
    return best.index, best.steps.tolist(), float(best.limit), best.state["w"].tolist()
