"""A user's program, written against format 1. It makes one result of every public class."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lal_jax as lal

KEY = jax.random.key(0)
X = np.sin(np.arange(1, 41, dtype=np.float32)) + 2
Y = X + np.cos(np.arange(40, dtype=np.float32) ** 2) / 4
FEATURES = np.stack([np.ones_like(X), X], axis=1)
PROBABILITIES = np.stack([X / 4, 1 - X / 4], axis=1)


def optimizer():
    monitor = lal.training.monitor(lambda w: (X - w) ** 2, 0.2, every=2, max_evaluations=4, patience=2)
    return optax.chain(optax.sgd(0.6), monitor)


def train(steps, w=0.0, state=None):
    w, update = jnp.asarray(w), jax.jit(optimizer().update)
    state = optimizer().init(w) if state is None else state
    for _ in range(steps):
        change, state = update(w - 2, state, w)
        w = w + change
    return w, state


def metric():
    made = lal.training.LimitMetric(50, 0.1)
    made.update(values=X)
    return made


def results():
    conformal, density, resampling = lal.conformal, lal.density, lal.resampling
    rule, folds = conformal.fit_intervals(Y, X, 0.1), resampling.k_fold(KEY, 40, 4)
    plan, model = lal.trial.plan(KEY, jnp.mean, X, k=1.5, n_resamples=100), density.fit(X, 0.3)
    return {
        "limit": lal.limit(X, [0.1, 0.3], beta=0.8, m=math.inf),
        "sweep": lal.sweep(lambda point, x: point["a"] * x.sum(), lal.grid(a=[1.0, 2.0]), X),
        "Band": lal.band(X, 0.1),
        "CoverageCheck": lal.check_coverage(KEY, jax.random.bernoulli, 100, target=0.5),
        "Curve": lal.curve(X),
        "Estimate": lal.monte_carlo(KEY, jax.random.uniform, 100),
        "LossBuffer": lal.LossBuffer.empty(50).update(X),
        "Selection": lal.select([X, Y], 0.2),
        "Interval": rule.predict(X[:2]),
        "IntervalRule": rule,
        "LabelRule": conformal.fit_label_sets(np.arange(40) % 2, PROBABILITIES, 0.2, method="aps"),
        "Summary": conformal.summarize(Y, rule.predict(X)),
        "KernelModel": model,
        "NeighborModel": density.fit_neighbors(X, 2),
        "Tuning": density.tune(KEY, X, 0.2, [0.1, 1.0]),
        "Volume": density.Volume(model.volume(0.2), jnp.zeros(())),
        "Fit": lal.least_squares.fit(FEATURES, Y),
        "RidgePath": lal.least_squares.ridge_path(FEATURES, Y, [0.1, 1.0]),
        "Bootstrap": resampling.bootstrap(KEY, jnp.mean, X, n_resamples=49),
        "CrossValidation": resampling.cross_validate(
            lambda y, where: y.mean(where=where), lambda mean, y: abs(y - mean), Y, folds=folds
        ),
        "Folds": folds,
        "Significance": resampling.permutation_test(
            KEY, lambda a, b: a.mean() - b.mean(), X, Y, n_resamples=19
        ),
        "Average": lal.scores.mean(X),
        "MonitorState": train(5)[1][1],
        "MonitorReport": lal.training.report(train(5)[1]),
        "Plan": plan,
        "Result": lal.trial.evaluate(KEY, plan, jnp.mean, Y),
    }


def pickled(results):
    return {**results, "LimitMetric": metric()}


def checkpointed(results):
    """With a result that only Orbax could store."""
    return {**results, "any statistic": lal.resampling.bootstrap(KEY, jnp.std, X, n_resamples=49)}


def uses(results):
    """Work that stored results do later."""
    others = {name: results[name].interval(0.2, "bca") for name in {"any statistic"} & set(results)}
    return {
        **others,
        "Band": results["Band"].at(0.5),
        "LossBuffer": results["LossBuffer"].update(Y[:5]).limit(0.1),
        "IntervalRule": results["IntervalRule"].predict(1.0),
        "LabelRule": results["LabelRule"].predict(PROBABILITIES[:4]),
        "KernelModel": results["KernelModel"].p_value([2.0, 9.0]),
        "NeighborModel": results["NeighborModel"].p_value([2.0, 9.0]),
        "Fit": results["Fit"].limit(0.2),
        "RidgePath": results["RidgePath"].limit(0.2),
        "Bootstrap": [results["Bootstrap"].interval(0.2, method) for method in ("bca", "studentized")],
        "MonitorState": lal.training.report(
            train(3, 1.97952, (optax.sgd(0.6).init(0.0), results["MonitorState"]))[1]
        ),
        "Plan": lal.trial.evaluate(KEY, results["Plan"], jnp.mean, Y).p_value,
    }
