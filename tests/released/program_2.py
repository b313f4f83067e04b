"""A user's program, written against format 2. It adds that release's classes, options and sweep folders."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lal_jax as lal
from tests.released import program_1
from tests.released.program_1 import FEATURES, KEY, PROBABILITIES, X, Y

metric = program_1.metric
ERRORS = (X > 2.8).astype(np.float32)
WEIGHTS = np.float32([1, 2])
CORRECTIONS = ("bonferroni", "tail_mean", "split")
DETECTORS = ("ChangeDetector", "DriftDetector", "RiskDetector")
SEQUENCES = ("AdaptiveLimit", "LimitSequence", "MeanSequence")


def tracker(correction):
    made = lal.training.Tracker.start({"w": 0.0}, 0.3, max_evaluations=4, patience=3, correction=correction)
    for w in (1.0, 1.5):
        made = made.update((X - w) ** 2, {"w": w})
    return made


def train(steps, state=None):
    """A monitor that remembers more than format 1 could."""
    watch = lal.training.monitor(
        lambda w, shift: (X - w - shift) ** 2,
        0.3,
        every=1,
        max_evaluations=4,
        correction="tail_mean",
        model_state=0.0,
    )
    state = watch.init(0.0) if state is None else state
    for w in steps:
        state = watch.update(0.0, state, w, model_state=0.25)[1]
    return state


def statistics():
    def closure(x):
        return jnp.std(x[:, None] * WEIGHTS)

    return {"closure": closure, "jitted helper": jax.jit(closure)}


def results():
    conformal, online, resampling = lal.conformal, lal.online, lal.resampling
    text = np.array(["a", "b"] * 20)
    return {
        **program_1.results(),
        **{f"Tracker, {name}": tracker(name) for name in CORRECTIONS},
        **{name: resampling.bootstrap(KEY, f, X, n_resamples=49) for name, f in statistics().items()},
        "stateful monitor": train([1.0, 1.5]),
        "NamedSelection": lal.select({"x": X, "y": Y}, 0.2),
        "Calibration": lal.risk.calibrate([ERRORS, 0 * ERRORS], 0.1),
        "Certificate": lal.risk.certify([ERRORS, 0 * ERRORS], 0.2, 0.1),
        "AdaptiveLimit": online.AdaptiveLimit.start(0.2).update(X),
        "Alarms": online.detect_drift(KEY, X, 0.1),
        "ChangeDetector": online.ChangeDetector.start(KEY, mean_time=100, capacity=80).update(X),
        "DriftDetector": online.DriftDetector.start(KEY, 0.1, capacity=80).update(X),
        "LimitSequence": online.LimitSequence.start(0.2, beta=0.5, capacity=80).update(X),
        "MeanSequence": online.MeanSequence.start(0.1, upper=4).update(X),
        "RiskDetector": online.RiskDetector.start(0.1, baseline=1.0, tolerance=0.1, upper=4).update(X),
        "Comparison": resampling.diebold_mariano(X, Y),
        "ModelSet": resampling.model_confidence_set(KEY, [X, Y], 0.1, block_length=1, n_resamples=99),
        "grouped IntervalRule": conformal.fit_intervals(Y, X, 0.2, groups=text),
        "LabelRule of text": conformal.fit_label_sets(text, PROBABILITIES, 0.2, classes=["a", "b"]),
        "Fit with an intercept": lal.least_squares.fit(FEATURES[:, 1:], Y, intercept=True),
        "Plan with a bound": lal.trial.plan(KEY, jnp.mean, X, bound=2.4, n_resamples=100),
    }


def pickled(results):
    return {**program_1.pickled(results), "Static": lal.static(["a", None, "a"])}


def checkpointed(results):
    return results


def uses(results):
    """Work that stored results do later."""
    trackers = [f"Tracker, {name}" for name in CORRECTIONS]
    return {
        **program_1.uses(results),
        **{
            name: lal.training.report(results[name].update((X - 2) ** 2, {"w": 2.0}))[:6] for name in trackers
        },
        **{name: results[name].interval(0.2, "bca") for name in statistics()},
        **{name: results[name].update(Y).log_evidence for name in DETECTORS},
        **{name: results[name].update(Y).limit for name in SEQUENCES},
        "stateful monitor": lal.training.report(train([1.75], results["stateful monitor"])),
        "grouped IntervalRule": results["grouped IntervalRule"].predict(X[:2], groups=["b", "a"]),
        "Fit with an intercept": results["Fit with an intercept"].predict(FEATURES[:2, 1:]),
    }


def long_runs(folder, scale=1.0):
    """Each keeps its pieces in a folder of its own."""

    def model(point, x):
        y = point["shape"](point["rate"] * x) * jnp.asarray(Y) + len(point["name"])
        return {"limit": scale * lal.limit(y, 0.2), "mean": optax.l2_loss(y).mean()}

    def trial(key, x):
        return scale * jax.random.choice(key, x, (3,)).mean()

    points = lal.grid(rate=np.linspace(0, 1, 6), shape=[jnp.sin, lambda x: x], name=["ab"])
    options = {"batch_size": 2, "mesh": jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))}
    return {
        "sweep": lal.sweep(model, points, X, checkpoint=folder / "sweep", **options),
        "monte_carlo": lal.monte_carlo(
            KEY, trial, 8, X, keep=True, checkpoint=folder / "monte_carlo", **options
        ),
        "check_coverage": lal.check_coverage(
            KEY, lambda key: trial(key, X) < 2, 8, target=0.5, checkpoint=folder / "check_coverage", **options
        ).coverage,
    }


def sweep_of_rows(folder):
    rows = [{"k": 1, "a": 0.5}, {"k": 3, "a": 1.5}, {"k": 1, "a": 0.5}]
    return lal.sweep(lambda point: point["a"] * 10 ** -abs(point["k"]), rows, checkpoint=folder)
