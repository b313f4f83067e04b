import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal
from sklearn.dummy import DummyRegressor

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, close

MCS = optional.module("arch.bootstrap").MCS
StationaryBootstrap = optional.module("arch.bootstrap").StationaryBootstrap
SimpleJumper = optional.module("crepes.martingales").SimpleJumper
semi_online_p_values = optional.module("crepes.martingales").semi_online_p_values
TimeSeriesRegressor = optional.module("mapie.regression").TimeSeriesRegressor

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


def drift_row():
    losses = RNG.standard_normal(100_000, np.float32)

    def crepes():
        return np.log(SimpleJumper().apply(semi_online_p_values(losses, seed=0, optimized=True))[-1])

    def ours(key, losses):
        return lal.online.detect_drift(key, losses, 0.01).log_evidence[-1]

    # The two break ties with different draws, which moves the evidence a little.
    return Row("Drift martingale, 100,000", ours, (KEY, losses), [Peer("crepes", crepes, 10)], close(0.02))


def interval_row():
    y, x = RNG.standard_normal(1500, np.float32), np.zeros((1500, 1))
    model = DummyRegressor(strategy="constant", constant=0.0).fit(x, y)

    def mapie():
        adaptive, covered = TimeSeriesRegressor(model, method="aci", cv="prefit").fit(x[:500], y[:500]), []
        with warnings.catch_warnings(action="ignore"):
            for t in range(500, 1500):
                low, high = adaptive.predict(x[t, None], confidence_level=0.9, allow_infinite_bounds=True)[
                    1
                ].flat
                covered.append(low <= y[t] <= high)
                adaptive.adapt_conformal_inference(x[t, None], y[t, None], gamma=0.005)
        return np.mean(covered)

    def ours(y):
        low, high = lal.online.track_intervals(y, 0 * y, 0.1, method="aci")
        return ((low <= y) & (y <= high))[500:].mean()

    return Row("Adaptive intervals, 1,000 steps", ours, (y,), [Peer("MAPIE", mapie, 100)], close(0.03))


def series_rows():
    x = signal.lfilter([1], [1, -0.6], RNG.normal(size=(10, 10_000))).astype(np.float32)
    for name, target in (("mean", 5), ("std", None)):

        def ours(key, x, name=name):
            return lal.resampling.bootstrap(key, getattr(jnp, name), x, block_length=20).standard_error

        def arch(name=name):
            return StationaryBootstrap(20, x[0], seed=0).apply(getattr(np, name), 9999).std()

        peers = [Peer("arch", arch, target)]
        yield Row(f"Stationary bootstrap, 10,000 x 9,999, {name}", ours, (KEY, x[0]), peers, close(0.05))

    def arch_set():
        found = MCS(x.T, 0.1, 9999, 20, seed=0)
        found.compute()
        return found.pvalues.sort_index()["Pvalue"]

    def our_set(key, x):
        return lal.resampling.model_confidence_set(key, x, 0.1, block_length=20).p_values

    yield Row(
        "Model confidence set, 10 x 10,000", our_set, (KEY, x), [Peer("arch", arch_set)], close(0, 0.04)
    )


def rows():
    yield drift_row()
    yield interval_row()
    yield from series_rows()
    losses = RNG.random(10**6, np.float32)
    yield Row(
        "Limit sequence, 1,000,000",
        lambda x: lal.online.limit_sequence(x, 0.05, beta=0.9),
        (losses,),
        [],
        None,
    )
    yield Row(
        "Mean sequence, 1,000,000", lambda x: lal.online.mean_sequence(x, 0.05, upper=1), (losses,), [], None
    )
    yield Row("Quantile tracking, 1,000,000", lambda x: lal.online.track(x, 0.1), (losses,), [], None)
