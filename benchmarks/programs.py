"""Every public array function at a realistic size, as a call and the shapes of its arguments."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lal_jax as lal
from benchmarks import tuning
from lal_jax import conformal, density, least_squares, resampling, scores, training, trial
from lal_jax._runs.grids import as_points, families_of
from lal_jax.tuning import _programs
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._flat import Model
from lal_jax.tuning._trainer import CompiledTrainer

ALPHAS = np.arange(1, 100) / 100


def floats(*shape):
    return shape, np.float32


def labels(*shape):
    return shape, np.int32


def key():
    return jax.random.key(0)


def real_scores(y, mean, sd):
    plain = scores.squared_error, scores.absolute_error, scores.overshoot, scores.undershoot
    spread = scores.dawid_sebastiani, scores.log_normal, scores.crps_normal
    others = (
        scores.pinball(y, mean, 0.9),
        scores.interval(y, mean, sd, 0.1),
        scores.brier(y, sd),
        scores.log_binary(y, mean),
    )
    counts = scores.log_poisson(y, sd), scores.log_negative_binomial(y, mean, sd)
    summaries = scores.mean(y), scores.difference(y, mean)
    return [f(y, mean) for f in plain], [f(y, mean, sd) for f in spread], others, counts, summaries


def class_scores(y, p):
    return [
        f(y, p)
        for f in (scores.brier_categorical, scores.log_categorical, scores.misclassification, scores.zero_one)
    ]


def vector_scores(y, means, covariance):
    mixtures = [f(y, means, means) for f in (scores.log_normal_mixture, scores.crps_normal_mixture)]
    return mixtures, scores.log_multivariate_normal(means, means[0], covariance)


def family_scores(y, members):
    names = [
        f"{kind}_{family}"
        for kind in ("crps", "log")
        for family in ("logistic", "laplace", "lognormal", "gamma")
    ]
    first = members[:, 0]
    vectors = (
        scores.energy(first, members),
        scores.variogram(first, members),
        scores.ranked_probability(y, first),
    )
    others = scores.threshold_crps(y, first, low=0.0), scores.weighted_interval(y, y, first, first, first)
    return (
        [getattr(scores, name)(y, y, y) for name in names],
        scores.crps_t(y, y, y, y),
        scores.log_t(y, y, y, y),
        vectors,
        others,
    )


def planning(alpha):
    levels = {"beta": 0.9, "m": 100}
    return (
        lal.rank(10**4, alpha, **levels),
        lal.miscoverage(10**4, 9500, beta=alpha, m=9),
        lal.min_calibration_size(alpha, **levels),
    )


def covered(key):
    losses = jax.random.normal(key, (180,))
    return jnp.sum(losses[150:] <= lal.limit(losses[:150], 0.1, beta=0.8, m=30)) >= 24


def deep_training(point, x):
    optimizer = optax.adam(point["rate"])

    def loss(layers):
        return jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), x, layers)[0].sum()

    def step(state, _):
        updates, moments = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    layers = jax.random.normal(key(), (64, 128, 128))
    return loss(jax.lax.scan(step, (layers, optimizer.init(layers)), length=10)[0][0])


def hooks(w, x):
    losses = training.per_example_losses(lambda w, x: jnp.square(x @ w), w, x)
    tracker = training.Tracker.start(w, 0.05, max_evaluations=20).update(losses, w)
    monitor = training.monitor(lambda w, x: jnp.square(x @ w), 0.05, every=1, max_evaluations=20)
    state = monitor.update(w, monitor.init(w), w, held_out=x)[1]
    return training.report(tracker), state, lal.LossBuffer.empty(len(x)).update(losses).limit(0.05)


def intervals(y, p):
    plain = conformal.fit_intervals(y, p, 0.1).predict(p)
    return (
        plain,
        conformal.fit_quantile_intervals(y, p, p + 1, 0.1).predict(p, p + 1),
        conformal.summarize(y, plain),
    )


def label_sets(method):
    return lambda y, p, new: conformal.fit_label_sets(y, p, 0.1, method=method).predict(new)


def other_bootstraps(y, fitted):
    drawn = resampling.parametric_bootstrap(
        key(), jnp.std, lambda key, y: y * jax.random.normal(key, y.shape), y
    )
    return drawn.bias, resampling.residual_bootstrap(key(), jnp.std, y, fitted).bias


def validated(y):
    folds = resampling.k_fold(key(), len(y))
    return resampling.cross_validate(
        lambda y, where: y.mean(where=where), scores.squared_error, y, folds=folds
    )


def trial_design(k):
    design = [f(150, 400, k, 0.05) for f in (trial.critical_value, trial.power, trial.outcomes)]
    laws = [f(0.1, 150, 400, k, null=True) for f in (trial.pdf, trial.cdf, trial.quantile)]
    return design, laws, trial.sample_size(150, k, 0.05, 0.8), trial.required_k(150, 400, 0.05, k)


def volumes(x):
    model = density.tune(key(), x, 0.1).model
    return model.volume(0.1), model.estimate_volume(key(), 0.1)


LOSSES, MILLION, DESIGN = floats(64, 100_000), floats(10**6), (floats(100_000, 50), floats(100_000))
CLASSES, FEW = (labels(50_000), floats(50_000, 1000)), floats(1000)


def tuning_round(rates):
    """The programs of a search on an accelerator. `tune` itself runs on the host."""
    mesh = jax.typeof(rates).sharding.mesh
    mesh, batches = (
        None if mesh.empty else mesh,
        (np.zeros((32, 64, 64), np.float32), np.zeros((32, 64), np.int32)),
    )
    user = Model(*tuning.functions(64, 10, 1000, jax.tree.map(lambda x: x[0], batches)))
    points = as_points(
        {name: np.ones(len(rates), kind) for name, kind in [("rate", "f"), ("decay", "f"), ("seed", "i")]},
        "grid",
    )
    trainer = CompiledTrainer(user, families_of(points)[0], mesh, BatchStack(0, 0, batches, None), 1024)
    states = [
        jnp.broadcast_to(rates.reshape(-1, *[1] * x.ndim), (len(rates), *x.shape)).astype(x.dtype)
        for x in trainer.kinds
    ]
    block = _programs.Block(
        states, points.arrays, jnp.ones(trainer.devices, int), rates.argmax(), None, [batches]
    )
    init, step, losses_fn, _ = trainer.model
    jobs = [
        (_programs.start, init),
        (_programs.take_a_stride, step),
        (_programs.take_a_step, step),
        (_programs.evaluate, losses_fn),
    ]
    return [
        _programs.on_each_device(block, function, job=job, mesh=mesh, width=1024) for job, function in jobs
    ]


PROGRAMS = {
    "`limit`, 2^30": (lambda x: lal.limit(x, 0.05), floats(2**30)),
    "`limit`, 99 levels, 64 x 100,000": (lambda x: lal.limit(x, ALPHAS), LOSSES),
    "`select`, `exceedance`, 64 x 100,000": (lambda x: (lal.select(x, 0.05), lal.exceedance(x, 1.0)), LOSSES),
    "`curve`, `band`, `cvar_limit`, 64 x 100,000": (
        lambda x: (
            lal.curve(x).limit,
            lal.band(x, 0.05).at(0.9),
            lal.cvar_limit(x, 0.05, beta=0.9, upper=1.0),
        ),
        LOSSES,
    ),
    "`mean_limit`, 10^6": (lambda x: lal.mean_limit(x, 0.05, upper=1.0), MILLION),
    "`cluster_limit`, `lower_limit`, `two_sided_limits`, 1,000 x 100": (
        lambda x: (
            lal.cluster_limit(x, 0.1, clusters="rows", beta=0.9, m=math.inf),
            lal.lower_limit(x, 0.1),
            lal.two_sided_limits(x, 0.1),
        ),
        floats(1000, 100),
    ),
    "`risk.certify`, `risk.calibrate`, 100 x 5,000": (
        lambda x: (lal.risk.certify(x, 0.1, 0.05), lal.risk.calibrate(x, 0.1)),
        floats(100, 5000),
    ),
    "`limit_sequence`, `mean_sequence`, `track`, 64 x 10,000": (
        lambda x: (
            lal.online.limit_sequence(x, 0.05, beta=0.9),
            lal.online.mean_sequence(x, 0.05, upper=1),
            lal.online.track(x, 0.1),
            lal.online.track_intervals(x[0], x[1], 0.1, method="aci"),
        ),
        floats(64, 10_000),
    ),
    "`detect_drift`, `detect_change`, `detect_risk`, 10^4": (
        lambda x: (
            lal.online.detect_drift(key(), x, 0.05),
            lal.online.detect_change(key(), x, mean_time=1e6),
            lal.online.detect_risk(x, 0.05, baseline=0.1, tolerance=0.1, upper=1),
        ),
        floats(10**4),
    ),
    "Block bootstrap, `diebold_mariano`, `model_confidence_set`, 10 x 10^4": (
        lambda x: (
            resampling.bootstrap(key(), jnp.std, x[0], block_length=20).bias,
            resampling.optimal_block_length(x[0]),
            resampling.diebold_mariano(x[0], x[1]),
            resampling.model_confidence_set(key(), x, 0.1, block_length=20),
        ),
        floats(10, 10**4),
    ),
    "Scores of other families and of ensembles, 10^5": (family_scores, floats(10**5), floats(10**5, 8, 4)),
    "`weighted_limit`, 10^4": (
        lambda x, w: lal.weighted_limit(x, 0.1, weights=w, test_weight=w),
        floats(10**4),
        floats(10**4),
    ),
    "`rank`, `miscoverage`, `min_calibration_size`": (planning, floats(100)),
    "`sweep`, 2,048 deep MLPs": (
        lambda r, x: lal.sweep(deep_training, lal.grid(rate=r), x),
        floats(2048),
        floats(32, 128),
    ),
    "`tune`, 1,024 MLPs on each device": (tuning_round, floats(1024)),
    "`check_coverage`, `monte_carlo`, 10^9 runs": (
        lambda seed: (
            lal.check_coverage(jax.random.key(seed), covered, 10**9, target=0.9),
            lal.monte_carlo(jax.random.key(seed), jax.random.normal, 10**9),
        ),
        labels(),
    ),
    "Training hooks, 50,000 x 512": (hooks, floats(512), floats(50_000, 512)),
    "Scores of numbers, 10^6": (real_scores, *[MILLION] * 3),
    "Scores of classes, 50,000 x 1,000": (class_scores, *CLASSES),
    "Scores of mixtures and vectors, 10^5 x 8": (
        vector_scores,
        floats(10**5),
        floats(10**5, 8),
        floats(8, 8),
    ),
    "`crps_ensemble`, 10^5 x 50": (lambda x, y: scores.crps_ensemble(y, x), *DESIGN),
    "Intervals, 10^6": (intervals, MILLION, MILLION),
    "LAC sets, 50,000 x 1,000": (label_sets("lac"), *CLASSES, CLASSES[1]),
    "APS sets, 50,000 x 1,000": (label_sets("aps"), *CLASSES, CLASSES[1]),
    "`jackknife_plus`, `p_value`, 1,000 x 1,000": (
        lambda y, p, new: (conformal.jackknife_plus(y, p, new, 0.1), conformal.p_value(y, p)),
        FEW,
        FEW,
        floats(1000, 1000),
    ),
    "Least squares, 100,000 x 50": (lambda x, y: least_squares.fit(x, y).limit(0.1), *DESIGN),
    "100 ridge penalties, 100,000 x 50": (
        lambda x, y: least_squares.select(least_squares.ridge_path(x, y, np.logspace(0, 4, 100)), 0.1),
        *DESIGN,
    ),
    "Tuned ridge, and its intervals for as many queries, 100,000 x 50": (
        lambda x, y: (
            (fit := least_squares.tune(key(), x, y, intercept=True)).limit(0.1),
            fit.interval(x, 0.1),
        ),
        *DESIGN,
    ),
    **{
        f"{name} p-values, 5,000 x {d}, 40,000 queries": (
            lambda x, q, fit=fit, setting=setting: fit(x, setting).p_value(q),
            floats(5000, d),
            floats(40_000, d),
        )
        for name, fit, setting in (("Kernel", density.fit, 0.5), ("Neighbour", density.fit_neighbors, 5))
        for d in (2, 128)
    },
    "`density.tune` and volumes, 1,000 x 2": (volumes, floats(1000, 2)),
    "BCa bootstrap, 1,000": (lambda x: resampling.bootstrap(key(), jnp.mean, x).interval(0.05, "bca"), FEW),
    "Parametric and residual bootstraps, 1,000": (other_bootstraps, FEW, FEW),
    "Paired and permutation tests, 1,000": (
        lambda a, b: (
            resampling.paired_test(key(), a, b),
            resampling.permutation_test(key(), lambda a, b: a.mean() - b.mean(), a, b),
        ),
        FEW,
        FEW,
    ),
    "`cross_validate`, 1,000": (validated, FEW),
    "Trial design, 100 values of k": (trial_design, floats(100)),
    "`trial.plan`, `trial.evaluate`, 1,000": (
        lambda a, b: trial.evaluate(key(), trial.plan(key(), jnp.mean, a, k=1.5), jnp.mean, b),
        FEW,
        FEW,
    ),
}
PODS = {
    "`tune`, 1,024 MLPs on each device": (tuning_round, floats(256 * 1024)),
    "`limit`, 2^30": PROGRAMS["`limit`, 2^30"],
    "`limit`, 99 levels, 2^30": (lambda x: lal.limit(x, ALPHAS), floats(2**30)),
}
