"""The methods, states and fields that the contract's cases leave out."""

import functools

import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from benchmarks.device.case import Case, new_key, with_and_without_jit
from lal_jax import conformal, density, least_squares, online, resampling, risk


def all_cases():
    rng = np.random.default_rng(3)
    losses = rng.random((3, 40), np.float32)
    x = rng.standard_normal((40, 2), np.float32)
    y = x.sum(axis=1) + rng.standard_normal(40, np.float32)
    rising = np.float32(losses / 3 + [[0], [0.3], [0.6]])

    for name, (start, read) in STREAMS.items():
        # Alarms go off only if losses rise, and a limit on the mean moves only if they fall.
        batches = rising if name.endswith("Detector") else rising[::-1]
        yield from with_and_without_jit(Case(name, functools.partial(_stream, start, read), (batches,)))
    yield from with_and_without_jit(Case("training.LimitMetric", _metric, (losses,)))
    yield from with_and_without_jit(Case("LossBuffer, merged", _buffers, (losses,)))
    yield Case("training.Tracker, resumed", _resumed_tracker, (losses,))
    yield Case("least_squares.Fit", _least_squares(least_squares.fit), (x, y))
    yield Case("least_squares.RidgePath", _least_squares(_ridge_path), (x, y))
    yield Case("least_squares.TunedFit", _least_squares(_tuned_fit), (x, y))
    yield Case("density.NeighborModel.distance", _distances, (x, x[::-1] / 2))
    yield Case("density.KernelModel, compact", _compact_kernel, (x, x[::-1] / 2))
    yield Case("density.tune, volumes", _tuned_volumes, (x,))
    yield Case("resampling.Bootstrap", _bootstrap, (y,))
    yield Case("conformal.summarize, label sets", _label_summary, (losses.T > 0.4, np.arange(40) % 3))
    yield Case("risk.certify", _certificate, (np.float32(losses * [[0.7], [0.85], [1]]),))


def _limit(state):
    return {"rounded": state.limit}


def _order_statistic(state):
    return {"exact": state.limit}


def _evidence(state):
    return {"exact": state.alarm, "rounded": state.log_evidence}


def _evidence_of_risk(state):
    return {"exact": state.alarm, "rounded": (state.log_evidence, state.allowed)}


def _start_risk_detector(first):
    return online.RiskDetector.start(0.2, baseline=first, tolerance=0.05, upper=1.0)


# How to start each state, given the first batch, and how to read it.
STREAMS = {
    "online.AdaptiveLimit": (lambda _: online.AdaptiveLimit.start(0.2), _limit),
    "online.LimitSequence": (
        lambda _: online.LimitSequence.start(0.2, beta=0.5, capacity=120),
        _order_statistic,
    ),
    "online.MeanSequence": (lambda _: online.MeanSequence.start(0.2, upper=1.0), _limit),
    "online.DriftDetector": (lambda _: online.DriftDetector.start(new_key(), 0.01, capacity=120), _evidence),
    "online.ChangeDetector": (
        lambda _: online.ChangeDetector.start(new_key(), mean_time=99, capacity=120),
        _evidence,
    ),
    "online.RiskDetector": (_start_risk_detector, _evidence_of_risk),
}


def _stream(start, read, batches):
    state, readings = start(batches[0]), []
    for batch in batches:
        state = state.update(batch, where=jnp.arange(len(batch)) % 8 != 7).resumed()
        readings.append(read(state))
    return {kind: [reading[kind] for reading in readings] for kind in readings[0]}


def _metric(batches):
    metric = lal.training.LimitMetric(batches.size, 0.25, n_groups=2)
    groups = jnp.arange(batches.shape[1]) % 2
    metric.update(values=batches[0] + 1, groups=groups)
    metric.reset()
    for batch in batches:
        metric.update(values=batch, groups=groups, mask=batch > 0.1)
    return {"exact": metric.compute()}


def _buffers(batches):
    empty = lal.LossBuffer.empty(batches.size)
    merged = empty.update(batches[0]).merge(empty.update(batches[1], batches[2] > 0.5))
    return {"exact": (merged.limit(0.2), merged.curve())}


def _resumed_tracker(batches):
    tracker = lal.watch(0.0, 0.25, max_evaluations=3).update(batches[0], 1.0)
    tracker = tracker.resumed().update(batches[1] / 2, 2.0)
    return {"exact": (tracker.best_state, tracker.should_stop), "rounded": tracker.score}


def _ridge_path(x, y):
    return least_squares.ridge_path(x, y, [0.5, 8.0], intercept=True)


def _tuned_fit(x, y):
    return least_squares.tune(new_key(), x, y, [0.5, 64.0])


def _least_squares(fit):
    def call(x, y):
        fitted = fit(x, y)
        return {"rounded": (fitted.coef, fitted.predict(x), fitted.curve().limit)}

    return call


def _distances(points, queries):
    return {"rounded": density.fit_neighbors(points, 3).distance(queries)}


def _compact_kernel(points, queries):
    model = density.fit(points, 2.0, kernel="epanechnikov")
    return {"exact": model.p_value(queries), "rounded": model.log_density(queries)}


def _tuned_volumes(points):
    """The contract's case gives only the better of two bandwidths that lie far apart."""
    return {"rounded": density.tune(new_key(), points, 0.2, [0.5, 1.0, 2.0]).volumes}


def _bootstrap(x):
    found = resampling.bootstrap(new_key(), jnp.std, x, n_resamples=99)
    return {"rounded": (found.bias_adjusted, found.standard_error, found.studentized(20))}


def _label_summary(sets, labels):
    return {"rounded": conformal.summarize(labels, sets)}


def _certificate(losses):
    """The contract's p-values are about 1e-8, which the tolerance cannot tell from 0."""
    return {"rounded": risk.certify(losses, 0.5, 0.1)}
