"""Calls that run, but are probably not what was meant."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax import conformal, density, least_squares, resampling, scores
from tests import needs

xr = needs.optional("xarray")

KEY, FEW = jax.random.key(0), {"n_resamples": 9}
X = np.arange(1.0, 20)
SERIES = pd.Series(X)
REVERSED = SERIES[::-1]
FRAME = pd.DataFrame({"a": X, "b": np.cos(X)})
SWAPPED = FRAME[["b", "a"]]


def square():
    return xr.DataArray(np.eye(3), dims=("time", "place"))


MISTAKES = {
    "same index labels": [
        lambda: conformal.fit_intervals(SERIES, REVERSED, 0.1),
        lambda: conformal.jackknife_plus(SERIES, REVERSED, X, 0.1),
        lambda: lal.limit(SERIES, 0.5, where=REVERSED > 3),
        lambda: lal.weighted_limit(SERIES, 0.5, weights=REVERSED, test_weight=1),
        lambda: lal.select([SERIES, REVERSED], 0.5),
        lambda: lal.sweep(lambda point: point["a"] - point["b"], {"a": SERIES, "b": REVERSED}),
        lambda: scores.squared_error(SERIES, REVERSED),
        lambda: scores.squared_error(SERIES.to_xarray(), REVERSED.to_xarray()),
        lambda: scores.difference(SERIES, REVERSED),
        lambda: least_squares.fit(FRAME, REVERSED),
        lambda: resampling.paired_test(KEY, SERIES, REVERSED, **FEW),
        lambda: resampling.bootstrap(KEY, jnp.dot, SERIES, REVERSED, **FEW),
        lambda: lal.training.per_example_losses(lambda _, a, b: a - b, None, SERIES, REVERSED),
    ],
    "same columns": [
        lambda: density.fit(FRAME, 1.0).log_density(SWAPPED),
        lambda: density.fit_neighbors(FRAME, 2).distance(SWAPPED),
        lambda: least_squares.fit(FRAME, np.sin(X)).predict(SWAPPED),
        lambda: conformal.fit_intervals(FRAME, FRAME + 1, 0.1).predict(SWAPPED),
        lambda: scores.absolute_error(FRAME, SWAPPED),
    ],
    "same named axes": [lambda: scores.absolute_error(square(), square().T)],
    "examples lie along the last axis": [
        lambda: lal.limit(X[:, None], 0.5),
        lambda: lal.limit(FRAME, 0.5),
        lambda: scores.mean(FRAME),
    ],
    "taken for 4 candidates": [lambda: lal.select(pd.DataFrame(np.eye(4, 3)), 0.99, correction="tail_mean")],
    "each was taken for one row": [
        lambda: resampling.bootstrap(KEY, jnp.mean, (X[:10], X[:10] + 100), **FEW)
    ],
    "one forecast that all": [lambda: scores.crps_ensemble(X, X + 1)],
    "beta has no effect": [
        lambda: lal.limit(X, 0.05, beta=0.99),
        lambda: lal.curve(X, beta=0.99),
        lambda: lal.rank(19, 0.05, beta=0.99),
        lambda: conformal.fit_intervals(X, 0 * X, 0.05, beta=0.99),
        lambda: lal.training.Tracker.start(0.0, 0.05, beta=0.99, max_evaluations=1),
    ],
    "n >= 99": [
        lambda: lal.limit(X, 0.01),
        lambda: lal.LossBuffer.empty(19).update(X).limit(0.01),
        lambda: conformal.fit_intervals(X, 0 * X, 0.01),
        lambda: least_squares.fit(FRAME, np.sin(X)).limit(0.01),
        lambda: density.fit(FRAME, 1.0).contains(FRAME + 1, 0.01),
    ],
    "pass a beta below 1": [lambda: lal.limit(X, 0.1, m=math.inf)],
}


@pytest.mark.parametrize(
    ("message", "call"),
    [
        pytest.param(message, call, id=f"{message} {i}", marks=[pytest.mark.slow] if i else [])
        for message, calls in MISTAKES.items()
        for i, call in enumerate(calls)
    ],
)
def test_the_user_is_told_at_their_own_line(message, call):
    with pytest.warns(lal.UsageWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_ordinary_calls_stay_quiet():
    split = SERIES.sample(frac=1, random_state=0)
    assert conformal.fit_intervals(split, split.to_numpy(), 0.1).threshold == 0
    assert conformal.fit_intervals(split, split + 1, 0.1).threshold == 1
    assert lal.limit(FRAME, 0.1, axis=0)[0] == 18
    assert lal.limit(X, [0.1, 0.01]).tolist() == [18, math.inf]
    assert lal.limit(X, 0.01, upper=50) == 50


INTEGER_CALLERS = {
    "bootstrap": lambda f, x: resampling.bootstrap(KEY, f, x, **FEW),
    "parametric_bootstrap": lambda f, x: resampling.parametric_bootstrap(
        KEY, f, lambda key, x: jax.random.choice(key, x, x.shape), x, **FEW
    ),
    "cross_validate": lambda f, x: resampling.cross_validate(
        lambda x, where: f(x), lambda value, x: x - value, x, folds=resampling.leave_one_out(len(x))
    ),
    "sweep": lambda f, x: lal.sweep(f, x),
    "monte_carlo": lambda f, x: lal.monte_carlo(KEY, lambda key, x: f(x), 4, x),
    "per_example_losses": lambda f, x: lal.training.per_example_losses(lambda _, x: jax.vmap(f)(x), None, x),
    "trial": lambda f, x: lal.trial.plan(KEY, f, x, k=1, n_resamples=100, n_inner=20),
}


@pytest.mark.sampled
@pytest.mark.parametrize(
    "call",
    [
        pytest.param(call, id=name, marks=[] if name == "sweep" else [pytest.mark.slow])
        for name, call in INTEGER_CALLERS.items()
    ],
)
@pytest.mark.filterwarnings("ignore:Every run gave")
def test_integers_that_would_wrap_round_are_reported_and_others_are_not(call):
    with pytest.warns(lal.UsageWarning, match="overflow int32"):
        call(lambda x: jnp.mean(x**2), np.arange(60_000, 60_200, 10, dtype=np.int32))
    call(lambda x: jnp.mean(x / 255), np.arange(0, 200, 10, dtype=np.uint8))


def test_all_axes_or_several():
    values = np.arange(24.0).reshape(2, 3, 4)
    assert scores.mean(np.arange(6).reshape(2, 3), axis=None, where=[True, False, True]).mean == 2.5
    assert lal.limit(values, 0.2, axis=None) == lal.limit(values.ravel(), 0.2)
    rows = values.transpose(1, 0, 2).reshape(3, 8)
    np.testing.assert_array_equal(lal.limit(values, 0.2, axis=(0, -1)), lal.limit(rows, 0.2))
    with pytest.raises(ValueError, match="none twice"):
        lal.limit(values, 0.2, axis=(2, -1))


def test_a_missing_label_in_a_list_of_text_is_no_category():
    with pytest.raises(ValueError, match="missing"):
        lal.resampling.leave_group_out(["a", "b", float("nan")])


@pytest.mark.slow
@pytest.mark.parametrize(
    "product",
    [
        lambda x: jnp.multiply(*x.T),
        lambda x: jnp.stack([x[:, 0], x[:, 1]]).prod(axis=0),
        lambda x: jnp.tile(x[:, 0], 2) * jnp.tile(x[:, 1], 2),
        lambda x: jnp.where(x[:, 0] > 0, x[:, 0], 0) * x[:, 1],
        lambda x: jax.lax.map(jnp.prod, x),
    ],
    ids=["unpacked", "stack", "tile", "where", "loop"],
)
def test_integers_that_wrap_round_are_found_by_any_route(product):
    pairs = np.int32([[100_000, 100_000], [100_001, 99_000], [7, 8]])
    with pytest.warns(lal.UsageWarning, match="overflow int32"):
        resampling.bootstrap(KEY, lambda x: product(x).mean(), pairs, **FEW)


@pytest.mark.slow
def test_large_integers_that_do_not_wrap_round_raise_no_alarm_but_small_unsigned_ones_may():
    stamps = np.int32(1_700_000_000 + np.arange(20) ** 2)
    assert resampling.bootstrap(KEY, lambda x: jnp.ptp(x % 86_400), stamps, **FEW).estimate == 361
    assert lal.sweep(lambda seed: jax.random.uniform(jax.random.key(seed)), stamps).shape == (20,)
    with pytest.warns(lal.UsageWarning, match="overflow uint8"):
        resampling.bootstrap(
            KEY, lambda a, b: (a - b).mean(), np.uint8([1, 5, 2]), np.uint8([3, 1, 1]), **FEW
        )


@pytest.mark.slow
def test_integers_that_wrap_are_found_beside_indices_and_seeds_and_in_sums():
    large, ids, weights = np.arange(60_000, 60_200, 10, dtype=np.int32), np.arange(280, 300), jnp.ones(300)
    calls = [
        lambda: resampling.bootstrap(KEY, lambda x, i: (x * x * weights[i]).mean(), large, ids, **FEW),
        lambda: resampling.bootstrap(KEY, jnp.sum, large * 10_000, **FEW),
        lambda: lal.sweep(
            lambda p: p["n"] ** 2 * jax.random.uniform(jax.random.key(p["seed"])), {"n": large, "seed": ids}
        ),
        lambda: lal.sweep(lambda p: p["a"] - p["b"], {"a": np.uint8([1, 200]), "b": np.uint8([2, 100])}),
    ]
    for call in calls:
        with pytest.warns(lal.UsageWarning, match="overflow"):
            call()


@pytest.mark.slow
def test_ordinary_uses_of_large_integers_raise_no_alarm():
    def counted(n):
        return jax.lax.while_loop(lambda i: i < n, lambda i: i + 1, jnp.zeros_like(n))

    assert lal.sweep(counted, [17_000_000]) == 17_000_000
    lal.sweep(lambda stamp: (stamp + 3600) % 60, 1_700_000_001 + np.arange(5))
    lal.sweep(lambda seed: jax.random.normal(jax.random.fold_in(KEY, seed + 1)), [20240101, 20240102])
    lal.sweep(lambda x: x / 255.0 if x.dtype == jnp.uint8 else x, np.uint8([7, 200]))
    simulate = lambda key, x: jax.random.poisson(key, x.mean(), x.shape)  # noqa: E731
    assert resampling.parametric_bootstrap(KEY, jnp.mean, simulate, np.arange(9.0), **FEW).estimate == 4
