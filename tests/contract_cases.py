"""Every public array function, as a call on arrays whose first argument is data with examples in rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from lal_jax import conformal, density, online, resampling, trial
from lal_jax import least_squares as ls

KEY = jax.random.key(0)
_rng = np.random.default_rng(0)


def data(*shape):
    """Positive values that bfloat16 holds exactly."""
    return (_rng.integers(8, 250, shape) / 32).astype(np.float32)


class Case(NamedTuple):
    call: Callable
    arguments: tuple
    differentiable: bool = True  # its slope in the first argument is not 0
    takes_data: bool = True
    refuses_nan: bool = True
    random: bool = False  # JAX draws other floats in x64 mode


X, MASK, ALPHA = data(24), np.arange(24) % 6 != 5, np.float32(0.2)
POINTS = data(24, 2)


def measured(estimates):
    """A run with NaN is left out, and so needs to be shown here."""
    found = lal.performance(estimates, 4.0, standard_error=estimates)
    return [jnp.where(x.n_nan > 0, jnp.nan, jnp.stack(x[:2])) for x in found.values()]


def tuned_ridge(x, y, penalties, where):
    fit = ls.tune(KEY, x, y, penalties, where=where, intercept=True)
    return fit.limit(0.5), fit.interval(x, 0.5)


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


def tracked(losses):
    tracker = lal.training.Tracker.start(0.0, 0.5, max_evaluations=1)
    return lal.training.report(tracker.update(losses, 1.0)).limits


def watched(losses):
    tracker = lal.watch(0.0, 0.5, max_evaluations=2).update(losses, 1.0).update(losses[::-1], 2.0)
    return tracker.scores, lal.training.report(tracker).limits


def resampled(statistic, x):
    return resampling.bootstrap(KEY, statistic, x, n_resamples=99)


def rescaled(key, x):
    return x.astype(float) * jax.random.uniform(key, x.shape, jnp.float32).astype(float)


def gap(a, b):
    return a.mean() - b.mean()


def fit_mean(y, where):
    return y.mean(where=where)


def label_sets(logits, labels):
    rule = conformal.fit_label_sets(labels, jax.nn.softmax(logits), 0.5, method="raps", by_class=True)
    sizes = rule.predict(jax.nn.softmax(logits)).sum(axis=1).astype(float)
    return sizes + rule.threshold[:-1].sum().astype(float)


LABELS, FOLDS = (
    np.arange(24, dtype=np.int32) % 3,
    resampling.Folds(np.arange(24, dtype=np.int32) % 5, 5, False),
)
REAL_SCORES = {
    **dict.fromkeys(["squared_error", "absolute_error", "overshoot", "undershoot"], (X, data(24))),
    **dict.fromkeys(["dawid_sebastiani", "log_normal", "crps_normal"], (X, data(24), data(24))),
    **dict.fromkeys(["log_normal_mixture", "crps_normal_mixture"], (X, data(24, 3), data(3), data(3))),
    **dict.fromkeys(
        [
            f"{kind}_{family}"
            for kind in ("crps", "log")
            for family in ("logistic", "laplace", "lognormal", "gamma")
        ],
        (X, X[::-1] / 4, X / 4 + 1),
    ),
    **dict.fromkeys(["crps_t", "log_t"], (X, X[::-1] + 1, X / 2, X / 4 + 1)),
    **dict.fromkeys(
        ["energy", "variogram"], (POINTS, np.stack([POINTS / 2, POINTS[::-1], POINTS[:, ::-1] + 1], axis=1))
    ),
    "weighted_interval": (X, X[::-1], POINTS / 4, POINTS + 2, np.float32([0.25, 0.5])),
    "threshold_crps": (X, POINTS),
    "pinball": (X, data(24), ALPHA),
    "interval": (X, data(24) / 4, data(24) + 2, ALPHA),
    "crps_ensemble": (X, data(24, 5)),
    "log_multivariate_normal": (data(24, 2), data(2), np.float32([[2, 1], [1, 3]])),
}
DISCRETE_SCORES = {
    "brier": (X / 8, LABELS % 2),
    "log_binary": (X, LABELS % 2),
    "log_categorical": (data(24, 3), LABELS),
    "log_poisson": (X, LABELS),
}

CASES = {
    "rank": Case(lambda a: lal.rank(30, a, beta=0.9, m=7), (data(24) / 8,), False, False),
    "miscoverage": Case(lambda b: lal.miscoverage(30, 25, beta=b, m=7), (data(24) / 8,), False, False),
    "min_calibration_size": Case(lambda a: lal.min_calibration_size(a, m=3), (data(24) / 8,), False, False),
    "limit": Case(lambda x, a, w: lal.limit(x, a, beta=0.7, m=9, where=w, upper=99.0), (X, ALPHA, MASK)),
    "curve": Case(lambda x, w: lal.curve(x, beta=0.7, m=math.inf, where=w, upper=99.0).limit, (X, MASK)),
    "exceedance": Case(lambda x, t: lal.exceedance(x, t, m=3), (X, data(3)), False),
    "select": Case(lambda x, a: lal.select(x, a).limits, (data(4, 24), ALPHA), refuses_nan=False),
    "select, tail mean": Case(
        lambda x, a, w: lal.select(x, a, where=w, correction="tail_mean").limits,
        (data(4, 24), ALPHA, MASK),
        refuses_nan=False,
    ),
    "select, split": Case(
        lambda x, a: lal.select(x, a, correction="split", key=jax.random.key(1)).limits,  # the first picks
        (data(4, 24), ALPHA),
        refuses_nan=False,
    ),
    "training.Tracker": Case(tracked, (X,), False, refuses_nan=False),
    "watch": Case(watched, (X,), False, refuses_nan=False),
    "grid": Case(lambda x: lal.grid(a=x, b=[1.0, 2.0])["a"], (X,), takes_data=False, refuses_nan=False),
    "group": Case(
        lambda x: lal.group({"a": LABELS, "seed": LABELS}, x)[1], (X,), takes_data=False, refuses_nan=False
    ),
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
    "performance": Case(measured, (X,), refuses_nan=False),
    "training.per_example_losses": Case(
        lambda x: lal.training.per_example_losses(scaled, 2.0, x, batch_size=5), (X,), refuses_nan=False
    ),
    "training.smooth_quantile": Case(lambda x: lal.training.smooth_quantile(x, 0.9), (X,)),
    "training.monitor": Case(monitored, (X,), False, False, False),
    "least_squares.fit": Case(lambda x, y, w: ls.fit(x, y, where=w).limit(0.5), (data(24, 2), X, MASK)),
    "least_squares.fit, vector y": Case(lambda x, y: ls.fit(x, y).limit(0.5), (data(24, 3, 2), data(24, 3))),
    "least_squares.ridge_path": Case(
        lambda x, y, p: ls.ridge_path(x, y, p).limit(0.5), (data(24, 2), X, data(3))
    ),
    "least_squares.fit, columns of y": Case(
        lambda y, x: ls.fit(x, y).limit(0.5), (np.c_[X, X[::-1]], POINTS)
    ),
    "least_squares.interval": Case(
        lambda x, y, q, a, p, w: ls.interval(x, y, q, a, penalty=p, where=w, intercept=True),
        (POINTS, X + 9, POINTS[:8] / 2, ALPHA, np.float32(2), MASK),
    ),
    "least_squares.tune": Case(tuned_ridge, (POINTS, X + 9, np.float32([0.5, 64]), MASK)),
    "least_squares.tune, default penalties": Case(lambda x, y: ls.tune(KEY, x, y).limit(0.5), (POINTS, X)),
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
    "density.log_volume": Case(
        lambda x: density.fit(x, 1.0).log_volume(KEY, 0.2, n_samples=50), (POINTS,), False, random=True
    ),
    "density.tune": Case(
        lambda x, h: density.tune(KEY, x, 0.2, h).bandwidth, (X, np.float32([1, 99])), False
    ),
    "density.fit_neighbors": Case(
        lambda x, q: density.fit_neighbors(x, 3).p_value(q), (POINTS, data(8, 2)), False
    ),
    "mean_limit": Case(lambda x, a, w: lal.mean_limit(x, a, upper=9.0, where=w), (X, ALPHA, MASK)),
    "least_squares.ridge_path, tight": Case(
        lambda x, y, p: ls.ridge_path(x, y, p, tight=True, intercept=True).limit(0.5),
        (data(24, 2), X, data(3)),
    ),
    "scores.zero_one": Case(lambda x, y: lal.scores.zero_one(y, x), (data(24, 3), LABELS), False),
    "conformal.fit_intervals, weighted outputs": Case(
        lambda y, p, w: conformal.fit_intervals(y, p, 0.4, weights=w).predict(p, weights=w).high,
        (data(24, 2), data(24, 2), data(24)),
    ),
    "band": Case(lambda x, b: lal.band(x, 0.2, upper=99.0).at(b), (X, np.float32([0.3, 0.99]))),
    "cvar_limit": Case(lambda x: lal.cvar_limit(x, 0.2, beta=[0, 0.5], upper=99.0), (X,)),
    "weighted_limit": Case(
        lambda x, a, w, t, keep: lal.weighted_limit(x, a, weights=w, test_weight=t, where=keep),
        (X, ALPHA, data(24), data(4), MASK),
    ),
    **{
        f"scores.{name}": Case(getattr(lal.scores, name), arguments)
        for name, arguments in REAL_SCORES.items()
    },
    **{
        f"scores.{name}": Case(
            lambda x, y, name=name: getattr(lal.scores, name)(y, x), arguments, takes_data=False
        )
        for name, arguments in DISCRETE_SCORES.items()
    },
    **{
        f"scores.{name}": Case(
            lambda x, y, name=name: getattr(lal.scores, name)(y, jax.nn.softmax(x)),
            (data(24, 3), LABELS),
            True,
            False,
        )
        for name in ("brier_categorical", "misclassification", "ranked_probability")
    },
    "scores.log_negative_binomial": Case(
        lambda x, y: lal.scores.log_negative_binomial(y, x, 0.4), (X, LABELS)
    ),
    "scores.mean": Case(lambda x, w: lal.scores.mean(x, where=w), (X, MASK)),
    "scores.difference": Case(lal.scores.difference, (X, data(24))),
    "resampling.bootstrap": Case(lambda x, a: resampled(jnp.mean, x).interval(a, "studentized"), (X, ALPHA)),
    "resampling.bootstrap, any statistic": Case(lambda x: resampled(jnp.std, x).interval(0.2, "bca"), (X,)),
    "resampling.parametric_bootstrap": Case(
        lambda x: resampling.parametric_bootstrap(KEY, jnp.std, rescaled, x, n_resamples=50).bias, (X,)
    ),
    "resampling.residual_bootstrap": Case(
        lambda y, f: resampling.residual_bootstrap(KEY, jnp.std, y, f, n_resamples=50).bias, (X, data(24))
    ),
    "resampling.permutation_test": Case(
        lambda a, b: resampling.permutation_test(KEY, gap, a, b, n_resamples=50).p_value, (X, data(8)), False
    ),
    "resampling.paired_test": Case(
        lambda a, b: resampling.paired_test(KEY, a, b, n_resamples=50).p_value, (X, data(24)), False
    ),
    "resampling.cross_validate": Case(
        lambda y: resampling.cross_validate(fit_mean, lal.scores.squared_error, y, folds=FOLDS).mean, (X,)
    ),
    **{
        f"trial.{name}": Case(
            lambda k, name=name: getattr(trial, name)(150, 99, k, 0.1) ** 2, (X / 4,), True, False
        )
        for name in ("critical_value", "power", "outcomes")
    },
    **{
        f"trial.{name}": Case(
            lambda p, name=name: getattr(trial, name)(p, 150, 99, 1.0, null=True), (X / 8,), True, False
        )
        for name in ("pdf", "cdf", "quantile")
    },
    "trial.sample_size": Case(
        lambda k: jnp.asarray(trial.sample_size(20, k, 0.1, 0.8)), (X / 4,), False, False
    ),
    "trial.required_k": Case(lambda p: trial.required_k(150, 99, 0.01, p), (X / 8,), True, False),
    "trial.plan": Case(lambda x: trial.plan(KEY, jnp.mean, x, bound=6.0, n_resamples=100).k, (X,)),
    "trial.evaluate": Case(
        lambda x, old: (
            trial.evaluate(KEY, trial.plan(KEY, jnp.mean, old, k=1.0, n_resamples=100), jnp.mean, x).p_value
        ),
        (X, data(24)),
        False,
    ),
    "conformal.fit_intervals": Case(
        lambda y, p, s, a: conformal.fit_intervals(y, p, a, scale=s).predict(p, scale=s).high,
        (X, data(24), data(24), ALPHA),
    ),
    "conformal.fit_quantile_intervals": Case(
        lambda y, p, g: (
            conformal.fit_quantile_intervals(y, p, p + 1, 0.5, groups=g, n_groups=3)
            .predict(p, p + 1, groups=g)
            .high
        ),
        (X, data(24), LABELS),
    ),
    "conformal.jackknife_plus": Case(conformal.jackknife_plus, (X, data(24), data(24, 3), ALPHA)),
    "conformal.fit_label_sets": Case(label_sets, (data(24, 3), LABELS), False, False),
    "conformal.p_value": Case(conformal.p_value, (X, data(40)), False),
    "conformal.summarize": Case(
        lambda y, p: conformal.summarize(y, conformal.Interval(p - 2, p + 2)).coverage, (X, data(24)), False
    ),
    "lower_limit": Case(lambda x, a, w: lal.lower_limit(x, a, where=w), (X, ALPHA, MASK)),
    "two_sided_limits": Case(lambda x, a: lal.two_sided_limits(x, a, beta=0.5, m=9), (X, ALPHA)),
    "cluster_limit": Case(
        lambda x, a, c: lal.cluster_limit(x, a, clusters=c, beta=0.25, m=math.inf), (X, ALPHA, LABELS)
    ),
    "risk.calibrate": Case(
        lambda x: lal.risk.calibrate(x, 8.5, upper=9.0).bounds, (np.sort(POINTS)[:, ::-1].T.copy(),)
    ),
    "risk.certify": Case(
        lambda x, a: lal.risk.certify(x, 7.0, a, upper=9.0).p_values,
        (POINTS.T.copy(), ALPHA),
        False,
        refuses_nan=False,
    ),
    "online.limit_sequence": Case(
        lambda x, w: online.limit_sequence(x, 0.2, beta=0.3, where=w)[12:], (X, MASK)
    ),
    "online.mean_sequence": Case(lambda x, a: online.mean_sequence(x, a, upper=9.0), (X, ALPHA)),
    "online.mean_sequence, drifting": Case(
        lambda x, a: online.mean_sequence(x, a, upper=9.0, method="drifting"), (X, ALPHA)
    ),
    "online.track": Case(lambda x, a, w: online.track(x, a, where=w, delay=1)[8:], (X, ALPHA, MASK)),
    "online.track, a state": Case(
        lambda x, a: online.AdaptiveLimit.start(a, method="aci", window=9).update(x).limit, (X, ALPHA)
    ),
    "online.track_intervals": Case(
        lambda y, p, a: online.track_intervals(y, p, a, method="decay", window=9).high[8:],
        (X, X[::-1] / 2, ALPHA),
    ),
    "online.detect_drift": Case(lambda x, a: online.detect_drift(KEY, x, a).log_evidence, (X, ALPHA), False),
    "online.detect_change": Case(
        lambda x: online.detect_change(KEY, x, mean_time=99).log_evidence, (X,), False
    ),
    "online.detect_risk": Case(
        lambda x, a, old: online.detect_risk(x, a, baseline=old, tolerance=0.1, upper=9.0).log_evidence,
        (X, ALPHA, X / 4),
    ),
    "resampling.bootstrap, blocks": Case(
        lambda x: resampling.bootstrap(KEY, jnp.std, x, block_length="auto", n_resamples=50).bias, (X,)
    ),
    "resampling.optimal_block_length": Case(resampling.optimal_block_length, (np.sort(X),)),
    "resampling.diebold_mariano": Case(resampling.diebold_mariano, (X, X[::-1] * np.float32(0.75))),
    "resampling.model_confidence_set": Case(
        lambda x, a: resampling.model_confidence_set(KEY, x, a, n_resamples=50).p_values,
        (POINTS.T.copy(), ALPHA),
        False,
    ),
    "LossBuffer": Case(lambda x, w: lal.LossBuffer.empty(30).update(x, w).limit(0.2), (X, MASK)),
}


def numbers(*values):
    return tuple(map(np.float32, values))


def planned(x, alpha, power, **claim):
    return trial.plan(KEY, jnp.mean, x, alpha=alpha, power=power, n_resamples=100, **claim)


def tuned(points):
    tuning = density.tune(KEY, points, 0.2)
    return tuning.bandwidth, tuning.bandwidths, tuning.model.log_density(points[:3] + 0.5)


def certified(x, target, alpha, upper, **options):
    return lal.risk.certify(x, target, alpha, upper=upper, key=KEY, **options).p_values


# The results and the float arguments that the cases above leave out. Only their gradients are tested.
GRADIENT_CASES = {
    "density.volume, bandwidth": Case(lambda h: density.fit(POINTS, h).volume(0.2), numbers(1), False),
    "density.tune, volumes": Case(
        lambda x, h: density.tune(KEY, x, 0.2, h).volumes, (X, np.float32([1, 2])), False
    ),
    "density.tune, default": Case(tuned, (X,)),
    "density.tune, clusters": Case(tuned, (data(200) + np.arange(200, dtype=np.float32) % 2 * 999,)),
    "density.fit_neighbors, distance": Case(
        lambda x, q: density.fit_neighbors(x, 3).distance(q), (POINTS, data(8, 2))
    ),
    "risk.certify, split": Case(
        lambda *xs: certified(*xs, procedure="split", method="betting"),
        (POINTS.T.copy(), *numbers(7, 0.2, 9)),
        False,
    ),
    "risk.calibrate, range": Case(
        lambda x, target, high: lal.risk.calibrate(x, target, upper=high).bounds,
        (np.sort(POINTS)[:, ::-1].T.copy(), *numbers(8.5, 9)),
    ),
    "mean_limit, range": Case(
        lambda x, low, high: lal.mean_limit(x, 0.2, lower=low, upper=high), (X, *numbers(-1, 9))
    ),
    "cvar_limit, range": Case(lambda x, high: lal.cvar_limit(x, 0.2, beta=0.4, upper=high), (X, *numbers(9))),
    "trial.power, all": Case(trial.power, numbers(150, 99, 1, 0.1)),
    "trial.required_k, all": Case(trial.required_k, numbers(150, 99, 0.05, 0.8)),
    "trial.plan, by k": Case(lambda x, k, *xs: planned(x, *xs, k=k), (X, *numbers(1.2, 0.05, 0.8))),
    "trial.plan, by bound": Case(lambda x, b, *xs: planned(x, *xs, bound=b), (X, *numbers(4.6, 0.05, 0.8))),
    "trial.evaluate, by bound": Case(
        lambda x, b, *xs: trial.evaluate(KEY, planned(X.astype(float), *xs, bound=b), jnp.mean, x),
        (X[::-1] * np.float32(0.9), *numbers(4.6, 0.1, 0.8)),
    ),
    "online.track, steps": Case(
        lambda x, step, decay, start: online.track(x, 0.2, step=step, step_decay=decay, start=start),
        (X, *numbers(0.7, 0.6, 2)),
        False,
    ),
    "online.mean_sequence, range": Case(
        lambda x, low, high: online.mean_sequence(x, 0.2, lower=low, upper=high), (X, *numbers(-1, 9))
    ),
    "online.detect_risk, all": Case(
        lambda x, old, room, high: (
            online.detect_risk(x, 0.2, baseline=old, tolerance=room, upper=high).log_evidence
        ),
        (X, X / 4, *numbers(0.1, 9)),
    ),
}

# These refuse to be differentiated, with an error that says why.
REFUSALS = {
    **dict.fromkeys(
        [
            "density.volume",
            "density.volume, bandwidth",
            "density.estimate_volume",
            "density.log_volume",
            "density.tune, volumes",
        ],
        "volume has no gradient",
    ),
    **dict.fromkeys(["risk.certify", "risk.certify, split"], "p_values have no gradient"),
}
# A training hook holds its limits constant, so that watching a model cannot change its training.
HELD_CONSTANT = ["training.Tracker", "training.monitor", "watch"]
