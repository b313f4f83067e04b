"""A study's comparisons and performance measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lal_jax as lal

KEY = jax.random.key(0)


def estimators(rng, point):
    x = point["mu"] + rng.normal(size=9)
    error = stats.sem(x)
    mean = {"estimate": x.mean(), "error": error, "low": x.mean() - 2 * error, "high": x.mean() + 2 * error}
    median = {"estimate": np.median(x), "other": np.nan if x[0] > point["mu"] + 1 else 0}
    return {"mean": mean, "median": median, "drawn": point["mu"]}


@pytest.fixture(scope="module")
def study():
    with pytest.warns(lal.UsageWarning, match="runs failed"):
        return lal.study(KEY, estimators, lal.grid(mu=[0.1, 1e8 + 0.5]), 200, compiled=False)


def test_a_comparison_is_scipys_paired_test_on_the_runs_that_both_finished(study):
    frame = study.compare("estimate", "median", "mean")
    assert list(frame) == ["mu", "difference", "standard_error", "n_failed"]
    for scenario, row in frame.iterrows():
        finished = ~np.isnan(study.values["median"]["other"][scenario])
        a, b = (study.values[name]["estimate"][scenario, finished] for name in ("median", "mean"))
        assert row.difference == pytest.approx((a - b).mean()) and row.n_failed == (~finished).sum() > 0
        assert row.difference / row.standard_error == pytest.approx(stats.ttest_rel(a, b).statistic)


@pytest.mark.parametrize("truth", ["mu", "drawn", [0.1, 1e8 + 0.5]])
def test_performance_by_the_literal_formulas(study, truth):
    frame = study.performance("estimate", truth, standard_error="error", low="low", high="high")
    assert frame["method"].tolist() == ["mean", "median"] * 2
    assert frame["n_failed"].tolist() == study.table().query("quantity == 'estimate'")["n_failed"].tolist()
    for number, row in frame.iterrows():
        runs = pd.DataFrame({name: x[number // 2] for name, x in study.values[row.method].items()}).dropna()
        misses = runs["estimate"] - row.mu
        found = [row.bias, row.bias_mcse, row.empirical_se, row.mse]
        np.testing.assert_allclose(found, [misses.mean(), misses.sem(), misses.std(), (misses**2).mean()])
        if row.method == "mean":
            assert row.coverage == pytest.approx(((runs["low"] <= row.mu) & (row.mu <= runs["high"])).mean())
            assert row.model_se == pytest.approx((runs["error"] ** 2).mean() ** 0.5)
        else:
            assert np.isnan([row.coverage, row.width_mcse, row.model_se]).all()


def test_arrays_booleans_and_infinite_values():
    def trial(key, point):
        x = point["mu"] + jax.random.normal(key, (3,))
        return {
            "a": {"x": x, "hit": x > 0, "limit": jnp.inf},
            "b": {"x": 2 * x, "hit": x > -9, "limit": jnp.inf},
        }

    study = lal.study(KEY, trial, {"mu": np.float32([[0, 1, 2], [3, 4, 5]])}, 500)
    x = study.values["a"]["x"].astype(float)
    np.testing.assert_allclose(study.compare("x", "b", "a")["difference"], x.mean(axis=1).ravel())
    np.testing.assert_allclose(study.compare("hit", "a", "b")["difference"], -(x <= 0).mean(axis=1).ravel())
    np.testing.assert_allclose(study.compare("x_1", "b", "a")["difference"], x[..., 1].mean(axis=1))
    frame = study.performance("x", "mu")
    assert frame["entry"].tolist() == [0, 1, 2] * 4
    np.testing.assert_allclose(frame.query("method == 'a'")["bias"], x.mean(axis=1).ravel() - np.arange(6))
    with pytest.warns(lal.UsageWarning, match="infinite"):
        assert study.compare("limit", "a", "b")["difference"].isna().all()


def test_a_quantity_that_a_scenario_never_has_fails_no_run():
    def trial(rng, point):
        return {"a": {"x": rng.random()} | ({"extra": 1} if point["more"] else {}), "b": {"x": 0}}

    study = lal.study(KEY, trial, lal.grid(more=[False, True]), 9, compiled=False)
    assert study.compare("x", "a", "b")["n_failed"].tolist() == [0, 0]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_performance_along_any_axis(transform):
    x = np.random.default_rng(0).normal(size=(40, 2, 3)).astype(np.float32)
    truth, error = np.float32([0, 1, 2]), np.float32([1, 2, 3])
    found = transform(lambda x: lal.performance(x, truth, standard_error=error, low=x - 1, axis=0))(x)
    np.testing.assert_allclose(found["bias"].mean, x.mean(axis=0) - truth, atol=1e-6)
    np.testing.assert_allclose(found["model_se"].mean, [error, error], rtol=1e-6)
    np.testing.assert_allclose(found["coverage"].mean, (x - 1 <= truth).mean(axis=0), rtol=1e-6)


def test_a_frame_of_runs_is_told_of_the_axis_and_its_truth_is_matched():
    runs = pd.DataFrame(np.random.default_rng(0).normal([1, 4], size=(500, 2)), columns=["a", "b"])
    with pytest.warns(lal.UsageWarning, match="pass axis=0"):
        lal.performance(runs, 0.0)
    bias = lal.performance(runs, pd.Series({"a": 1, "b": 4}), axis=0)["bias"].mean
    np.testing.assert_allclose(bias, runs.mean() - [1, 4], rtol=1e-5)
    with pytest.warns(lal.UsageWarning, match="different orders"):
        lal.performance(runs, pd.Series({"b": 4, "a": 1}), axis=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.compare("error", "mean", "median"), r"baseline must be one of \['mean'\]"),
        (lambda study: study.compare("drawn", "mean", "median"), "names no methods"),
        (lambda study: study.performance("estimate", "nu"), r"one of the axes \['mu'\]"),
        (lambda study: study.performance("estimate", [1, 2, 3]), "does not broadcast"),
        (lambda study: study.performance("estimate", np.nan), "truth holds NaN"),
        (lambda study: study.performance("estimate", 0, low="high", high="low"), "low must not exceed"),
        (lambda study: study.performance("estimate", 0, low="lower"), "low must be one of"),
        (lambda study: lal.performance(np.ones((2, 3)), 0, axis=2), "out of range"),
        (lambda study: lal.performance(np.ones((2, 3)), 0, axis=None), "one axis"),
    ],
)
def test_bad_input(study, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(study)


def test_both_need_the_kept_runs():
    study = lal.study(
        KEY, lambda key, _: {"a": {"x": jax.random.normal(key)}}, lal.grid(n=[1]), 9, keep=False
    )
    for call in (lambda: study.compare("x", "a", "a"), lambda: study.performance("x", 0)):
        with pytest.raises(ValueError, match="keep=False"):
            call()
