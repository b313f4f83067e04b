"""Simulate the size and power of each approximate test and plan, and print a Markdown table.

python -m benchmarks.sizes [runs]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import lal_jax as lal
from lal_jax import resampling, trial

KEY = jax.random.key(0)
# Each draws losses, and has their true mean.
LOSSES = {
    "normal": (lambda rng, shape: 1 + rng.normal(size=shape), 1.0),
    "chi-squared(1)": (lambda rng, shape: rng.chisquare(1, shape), 1.0),
    "lognormal(1.5)": (lambda rng, shape: rng.lognormal(0, 1.5, shape), np.exp(1.125)),
    "2% errors": (lambda rng, shape: 1.0 * (rng.random(shape) < 0.02), 0.02),
}


def centred(name):
    draw, mean = LOSSES[name]
    return lambda rng, shape: mean - draw(rng, shape)  # a rare large loss of the model that is claimed better


def autoregression(phi):
    def draw(rng, shape):
        noise = rng.normal(size=(*shape[:-1], shape[-1] + 200))
        return lfilter([1 - phi], [1, -phi], noise)[..., 200:]

    return draw


def overlapping(horizon):
    """The errors of forecasts that look so many steps ahead."""

    def draw(rng, shape):
        noise = rng.normal(size=(*shape[:-1], shape[-1] + horizon))
        return lfilter(np.ones(horizon) / horizon, [1], noise)[..., horizon:]

    return draw


def share_true(test, *arrays):
    """How often `test(key, *rows)` holds."""
    run = jax.jit(lambda *rows: jax.lax.map(lambda row: test(*row), rows))
    return float(run(jax.random.split(KEY, len(arrays[0])), *map(np.float32, arrays)).mean())


def share_warned(test, data):
    count = 0
    for row in data[:100]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                test(KEY, np.float32(row))
            except ValueError:
                count += 1
                continue
        count += bool(caught)
    return count / len(data[:100])


def of_a_test(test, draw, shape, runs):
    """Its size; its power at 2.5 standard errors, where a normal test has 80%; and how often it warns."""
    data = draw(np.random.default_rng(0), (runs, *shape))
    shift = 2.5 * data.mean(axis=-1).std() * (np.arange(shape[0]) == 0)[:, None] if shape[1:] else 0
    shifted = data + (shift * 2**0.5 if shape[1:] else 2.5 * data.mean(axis=-1).std())
    return share_true(test, data), share_true(test, shifted), share_warned(test, data)


def diebold_mariano(horizon=1):
    return lambda key, x: resampling.diebold_mariano(x, 0 * x, horizon=horizon).p_value <= 0.05


def leaves_out_the_first(key, x):
    return ~resampling.model_confidence_set(key, x, 0.1, n_resamples=499).included[0]


def leaves_out_any(key, x):
    return ~resampling.model_confidence_set(key, x, 0.1, n_resamples=499).included.all()


def of_a_confidence_set(draw, n, runs):
    size, _, warned = of_a_test(leaves_out_any, draw, (5, n), runs)
    return size, of_a_test(leaves_out_the_first, draw, (5, n), runs)[1], warned


def interval(method, **options):
    def excludes_zero(key, x):
        result = resampling.bootstrap(key, jnp.mean, x, n_resamples=499, **options)
        return result.interval(0.05, method, alternative="greater").low > 0

    return excludes_zero


def paired_test(key, x):
    return resampling.paired_test(key, x, 0 * x, n_resamples=499).p_value <= 0.05


def of_a_fixed_bound(name, ratio, runs, n1=5000):
    """The bound is `ratio` times the test set's mean. New data have that mean, or the bound for theirs."""
    rng, (draw, mean) = np.random.default_rng(0), LOSSES[name]
    test_sets = draw(rng, (100, n1))

    def plan_of(key, x):
        return trial.plan(key, jnp.mean, x, bound=ratio * x.mean())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plan = plan_of(KEY, np.float32(test_sets[0]))
    shape, estimate, bound = (runs, int(plan.n2)), float(plan.estimate), float(plan.bound)
    rates = [
        share_true(
            lambda key, x: trial.evaluate(key, plan, jnp.mean, x).reject,
            rng.random(shape) < level if name == "2% errors" else draw(rng, shape) * level / mean,
        )
        for level in (bound, estimate)
    ]
    return *rates, share_warned(plan_of, test_sets)


def of_two_stages(name, runs, n1=150, n2=399):
    """Among the trials whose claim is false, and among those whose claim is true."""
    rng, (draw, mean) = np.random.default_rng(0), LOSSES[name]
    first, second = draw(rng, (4 * runs, n1)), draw(rng, (4 * runs, n2))

    def plan_of(key, x):
        return trial.plan(key, jnp.mean, x, k=1.5, n_resamples=300)

    def outcome(row):
        plan = plan_of(row[0], row[1])
        return plan.bound, trial.evaluate(jax.random.fold_in(row[0], 1), plan, jnp.mean, row[2]).reject

    rows = jax.random.split(KEY, len(first)), np.float32(first), np.float32(second)
    bounds, confirmed = map(np.asarray, jax.jit(lambda rows: jax.lax.map(outcome, rows))(rows))
    false = confirmed[bounds <= mean]
    return false.mean() if false.size else None, confirmed[bounds > mean].mean(), share_warned(plan_of, first)


def rows(runs):
    series = {
        "normal, n = 250": (autoregression(0), 250),
        "AR(0.5), n = 250": (autoregression(0.5), 250),
        "AR(0.8), n = 1,000": (autoregression(0.8), 1000),
        "lognormal(1.5), n = 250": (centred("lognormal(1.5)"), 250),
        "2% errors, n = 250": (centred("2% errors"), 250),
    }
    for name, (draw, n) in series.items():
        yield "`diebold_mariano`", name, of_a_test(diebold_mariano(), draw, (n,), runs)
    for horizon, n in ((4, 100), (12, 1000), (12, 100), (48, 1000)):
        rates = of_a_test(diebold_mariano(horizon), overlapping(horizon), (n,), runs)
        yield "`diebold_mariano`", f"horizon {horizon}, n = {n:,}", rates
    for name, (draw, n) in series.items():
        yield "`model_confidence_set`, at 10%", name, of_a_confidence_set(draw, n, runs // 4)
    for name, (draw, n) in list(series.items())[1:3]:
        yield "Block bootstrap", name, of_a_test(interval("basic", block_length="auto"), draw, (n,), runs)
    tests = {f'Bootstrap, "{method}"': interval(method) for method in ("basic", "bca", "studentized")}
    for label, test in (tests | {"`paired_test`": paired_test}).items():
        for name, (draw, n) in (item for item in series.items() if not item[0].startswith("AR")):
            yield label, name, of_a_test(test, draw, (n,), runs)
    for name in LOSSES:
        ratio = 2.5 if name == "2% errors" else 1.4
        yield "`trial.plan(bound=)`", f"{name}, {ratio} times the mean", of_a_fixed_bound(name, ratio, runs)
    for name in LOSSES:
        yield "`trial.plan(k=1.5)`", f"{name}, n1 = 150", of_two_stages(name, runs)


if __name__ == "__main__":
    print(f"lal_jax {lal.__version__}\n\n| Method | Data | Size | Power | Warns or refuses |")
    print("| --- | --- | ---: | ---: | ---: |")
    for method, data, (size, power, warned) in rows(int(sys.argv[1]) if sys.argv[1:] else 4000):
        shown = "no false claim" if size is None else f"{size:.1%}"
        print(f"| {method} | {data} | {shown} | {power:.0%} | {warned:.0%} |", flush=True)
