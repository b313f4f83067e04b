"""Every public array function, as a call on arrays whose first argument is data with examples in rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from lal_jax import density
from lal_jax import least_squares as ls

KEY = jax.random.key(0)
_rng = np.random.default_rng(0)


def data(*shape):
    """Positive values that bfloat16 holds exactly."""
    return (_rng.integers(8, 250, shape) / 32).astype(np.float32)


class Case(NamedTuple):
    call: Callable
    arguments: tuple
    differentiable: bool = True
    takes_data: bool = True
    refuses_nan: bool = True
    random: bool = False  # JAX draws other floats in x64 mode


X, MASK, ALPHA = data(24), np.arange(24) % 6 != 5, np.float32(0.2)
POINTS = data(24, 2)


def limit_at(alpha, losses):
    return lal.limit(losses, alpha)


def noisy_limit(key, losses):
    return lal.limit(losses, 0.2) * jax.random.uniform(key, dtype=jnp.float32).astype(losses.dtype)


def covered(key, losses):
    limit = noisy_limit(key, losses)
    return jnp.where(jnp.isnan(limit), jnp.nan, (limit > 2).astype(float))


def scaled(factor, x):
    return factor * x.astype(float)


def monitored(params):
    monitor = lal.training.monitor(jnp.square, 0.2, every=1, max_evaluations=1)
    return lal.training.report(monitor.update(params, monitor.init(params), params)[1]).limits


CASES = {
    "rank": Case(lambda a: lal.rank(30, a, beta=0.9, m=7), (data(24) / 8,), False, False),
    "miscoverage": Case(lambda b: lal.miscoverage(30, 25, beta=b, m=7), (data(24) / 8,), False, False),
    "min_calibration_size": Case(lambda a: lal.min_calibration_size(a, m=3), (data(24) / 8,), False, False),
    "limit": Case(lambda x, a, w: lal.limit(x, a, beta=0.7, m=9, where=w, upper=99.0), (X, ALPHA, MASK)),
    "curve": Case(lambda x, w: lal.curve(x, beta=0.7, m=math.inf, where=w, upper=99.0).limit, (X, MASK)),
    "exceedance": Case(lambda x, t: lal.exceedance(x, t, m=3), (X, data(3)), False),
    "select": Case(lambda x, a: lal.select(x, a).limits, (data(4, 24), ALPHA), refuses_nan=False),
    "grid": Case(lambda x: lal.grid(a=x, b=[1.0, 2.0])["a"], (X,), takes_data=False, refuses_nan=False),
    "sweep": Case(
        lambda x, a: lal.sweep(limit_at, a, x, batch_size=2),
        (X, data(5) / 10 + 0.1),
        takes_data=False,
        refuses_nan=False,
    ),
    "monte_carlo": Case(
        lambda x: lal.monte_carlo(KEY, noisy_limit, 50, x).mean, (X,), takes_data=False, refuses_nan=False
    ),
    "check_coverage": Case(
        lambda x: lal.check_coverage(KEY, covered, 50, x, target=0.5).coverage, (X,), False, False, False
    ),
    "training.per_example_losses": Case(
        lambda x: lal.training.per_example_losses(scaled, 2.0, x, batch_size=5), (X,), refuses_nan=False
    ),
    "training.monitor": Case(monitored, (X,), False, False, False),
    "least_squares.fit": Case(lambda x, y, w: ls.fit(x, y, where=w).limit(0.5), (data(24, 2), X, MASK)),
    "least_squares.fit, vector y": Case(lambda x, y: ls.fit(x, y).limit(0.5), (data(24, 3, 2), data(24, 3))),
    "least_squares.ridge_path": Case(
        lambda x, y, p: ls.ridge_path(x, y, p).limit(0.5), (data(24, 2), X, data(3))
    ),
    "least_squares.select": Case(
        lambda y, x: ls.select(ls.ridge_path(x, y, [1.0, 50.0]), 0.8).limits, (X, data(24, 2))
    ),
    "density.fit": Case(lambda x, h, q: density.fit(x, h).log_density(q), (POINTS, data(2), data(8, 2))),
    "density.p_value": Case(lambda q, x: density.fit(x, 1.0).p_value(q), (data(8, 2), POINTS), False),
    "density.volume": Case(lambda x, a: density.fit(x, 1.0).volume(a, resolution=9), (POINTS, ALPHA), False),
    "density.estimate_volume": Case(
        lambda x: density.fit(x, 1.0).estimate_volume(KEY, 0.2, "outer", n_samples=50),
        (POINTS,),
        False,
        random=True,
    ),
    "density.tune": Case(
        lambda x, h: density.tune(KEY, x, 0.2, h).bandwidth, (X, np.float32([1, 99])), False
    ),
    "density.fit_neighbors": Case(
        lambda x, q: density.fit_neighbors(x, 3).p_value(q), (POINTS, data(8, 2)), False
    ),
    "LossBuffer": Case(lambda x, w: lal.LossBuffer.empty(30).update(x, w).limit(0.2), (X, MASK)),
}
