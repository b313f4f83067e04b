import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import lal_jax as lal
from benchmarks.harness import Peer, Row, close

RNG, K, CRITICAL = np.random.default_rng(0), 1.5, -1.155892


def nested_error(losses):
    """The studentized adjustment with 1,000 x 250 nested resamples."""
    n = len(losses)
    outer = losses[RNG.integers(0, n, (1000, n))]
    inner_errors = np.array([row[RNG.integers(0, n, (250, n))].mean(axis=1).std() for row in outer])
    t = (outer.mean(axis=1) - losses.mean()) / inner_errors
    return -outer.mean(axis=1).std() * np.quantile(t, stats.norm.cdf(-K)) / K


def trials_row():
    losses = RNG.standard_normal((5000, 150 + 399), np.float32) ** 2

    def one(point):
        key, x = point
        first, second = jax.random.split(key)
        plan = lal.trial.plan(first, jnp.mean, x[:150], k=K)
        return lal.trial.evaluate(second, plan, jnp.mean, x[150:]).statistic

    def numpy():
        return [
            (x[150:].mean() - x[:150].mean() - K * nested_error(x[:150])) / nested_error(x[150:])
            for x in losses[:3]
        ]

    points = jax.random.split(jax.random.key(0), 5000), losses
    peers = [Peer("NumPy, nested resamples", numpy, 100, scale=5000 / 3)]
    return Row(
        "5,000 trials",
        lambda points: lal.sweep(one, points),
        (points,),
        peers,
        lambda ours, theirs: close(0.2, 0.6)(ours[:3], theirs),
    )


def scipy_power(ratio, k):
    r, sd = np.sqrt(ratio), np.sqrt(1 + ratio)

    def cdf_given(sign):
        joint = stats.multivariate_normal(cov=[[1, sign * r / sd], [sign * r / sd, 1]])
        return lambda x: joint.cdf([sign * k, (x + r * k) / sd]) / stats.norm.cdf(sign * k)

    null = cdf_given(-1)
    return cdf_given(1)(optimize.brentq(lambda x: null(x) - 0.05, -2, 2, xtol=1e-6))


def rows():
    yield trials_row()
    ks, sizes = np.arange(6, dtype=np.float32) / 2, np.arange(50, 1001, 50, dtype=np.float32)
    peers = [
        Peer("SciPy", lambda: [[scipy_power(n / 100, k) for n in sizes.tolist()] for k in ks.tolist()], 50)
    ]
    yield Row(
        "6 x 20 powers",
        lambda k, n2: lal.trial.power(100, n2, k[:, None], 0.05),
        (ks, sizes),
        peers,
        close(0, 1e-4),
    )
