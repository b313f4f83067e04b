import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lal_jax as lal
from tests.parallel.test_sweep import mesh_of

KEY = jax.random.key(0)
WALD = [(0.5, 10, 0.891), (0.5, 17, 0.951), (0.5, 40, 0.919), (0.005, 591, 0.945), (0.005, 592, 0.792)]
GRID = {"scale": [1.0, 0.1], "n": lal.static([3, 5])}


def wald(source, point):
    p, n = point["p"], point["n"]
    share = (
        source.binomial(n, p)
        if isinstance(source, np.random.Generator)
        else jax.random.binomial(source, n, p)
    ) / n
    return {"covered": abs(share - p) <= 1.959964 * (share * (1 - share) / n) ** 0.5}


def normal(source, n):
    return (
        source.normal(size=n) if isinstance(source, np.random.Generator) else jax.random.normal(source, (n,))
    )


def two_methods(source, point):
    x = point["scale"] * normal(source, point["n"])
    return {"z": {"value": x.mean(), "above": x.mean() > 0}, "a": {"value": x[0], "pair": x[:2]}}


def fragile(rng, point):
    x = rng.normal(size=point["n"])
    if x[0] > 1:
        raise np.linalg.LinAlgError(f"no fit for {x[0]:.3f}")
    return {"t": {"p": stats.ttest_1samp(x, 0).pvalue * point["scale"]}}


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("compiled", [True, False])
def test_the_exact_coverages_of_the_wald_interval(compiled):
    """Brown, Cai and DasGupta (2001). The tolerance is four standard errors, and their rounding."""
    runs = 200_000 if compiled else 10_000
    table = lal.study(
        KEY, wald, [{"p": p, "n": n} for p, n, _ in WALD], runs, compiled=compiled, keep=False
    ).table()
    exact = np.array([coverage for *_, coverage in WALD])
    error = np.sqrt(exact * (1 - exact) / runs)
    assert (abs(table["mean"] - exact) < 4 * error + 0.0005).all()
    np.testing.assert_allclose(table["standard_error"], error, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"mesh": 1}, {"mesh": 4, "batch_size": 7}, {"compiled": False}, {"compiled": False, "batch_size": 7}],
)
def test_the_table_is_of_the_values_and_each_run_can_be_replayed(options):
    options = options | ({"mesh": mesh_of(options["mesh"])} if "mesh" in options else {})
    study = pickle.loads(pickle.dumps(lal.study(KEY, two_methods, GRID, 101, **options)))
    table = study.table()
    assert list(table) == ["scale", "n", "method", "quantity", "mean", "standard_error", "n_failed"]
    assert (table.method + table.quantity).tolist() == [
        "zvalue",
        "zabove",
        "avalue",
        "apair_0",
        "apair_1",
    ] * 2
    assert study.values["z"]["above"].dtype == bool and study.values["a"]["pair"].shape == (2, 101, 2)
    runs = np.dstack([x for method in study.values.values() for x in method.values()]).astype(float)
    np.testing.assert_allclose(table["mean"], runs.mean(axis=1).ravel(), rtol=1e-12)
    np.testing.assert_allclose(table["standard_error"], stats.sem(runs, axis=1).ravel(), rtol=1e-12)
    np.testing.assert_allclose(study.replay(two_methods, 1, 77)["z"]["value"], runs[1, 77, 0], rtol=1e-5)
    np.testing.assert_allclose(runs[0, :, 2], 10 * runs[1, :, 2], rtol=1e-5)  # scenarios share each run's key
    assert lal.study(KEY, two_methods, GRID, 101, keep=False, **options).table().equals(table)


def test_an_exception_is_a_failed_run_that_can_be_replayed():
    with pytest.warns(
        lal.UsageWarning, match=r"\d+ of 200 runs failed.*point 0 \(n=3, scale=1.0\): LinAlgError: no fit"
    ):
        study = lal.study(KEY, fragile, GRID, 100, compiled=False)
    values = study.values["t"]["p"]
    assert study.table().n_failed.tolist() == np.isnan(values).sum(axis=1).tolist()
    np.testing.assert_allclose(study.table()["mean"], np.nanmean(values, axis=1))
    assert [x.run for x in study.failures if x.scenario == 1] == np.flatnonzero(np.isnan(values[1]))[
        :5
    ].tolist()
    scenario, run, message = study.failures[-1]
    with pytest.raises(np.linalg.LinAlgError, match=message.split(": ")[1]):
        study.replay(fragile, scenario, run)


def test_nan_fails_its_own_method_alone_and_infinity_is_no_failure():
    def trial(key, point):
        x = jax.random.normal(key)
        root = jnp.sqrt(x + point["shift"])
        return {"root": {"value": root, "small": root < 9}, "other": {"limit": jnp.where(x > 0, jnp.inf, x)}}

    with pytest.warns(lal.UsageWarning, match="root.value is NaN"):
        study = lal.study(KEY, trial, lal.grid(shift=[0.0, -99.0]), 100)
    failed, table = np.isnan(study.values["root"]["value"][0]).sum(), study.table()
    assert table.n_failed.tolist() == [failed, failed, 0, 100, 100, 0]
    np.testing.assert_array_equal(table["mean"][1:], [1, np.inf, np.nan, np.nan, np.inf])


def test_a_scenario_may_fail_whole_or_have_other_methods():
    def trial(rng, point):
        return {f"of {point['n']}": {"value": rng.random() + 1 / point["n"]}}

    with pytest.warns(lal.UsageWarning, match="ZeroDivisionError"):
        table = lal.study(KEY, trial, lal.grid(n=range(3)), 9, compiled=False).table()
    assert table[["n", "method", "n_failed"]].values.tolist() == [
        [0, "of 1", 9],
        [0, "of 2", 9],
        [1, "of 1", 0],
        [2, "of 2", 0],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
def test_a_study_resumes_and_takes_more_runs_and_scenarios(compiled, tmp_path):
    def run(grid, n_runs, folder=tmp_path, trial=two_methods, key=KEY):
        return lal.study(key, trial, grid, n_runs, compiled=compiled, checkpoint=folder, batch_size=10)

    run(GRID, 50)
    next(tmp_path.glob("*.npz")).unlink()
    larger = lal.grid(scale=[3.0, 1.0, 0.1], n=lal.static([5, 3]))
    grown, fresh = run(larger, 80), run(larger, 80, None)
    pd.testing.assert_frame_equal(grown.table(), fresh.table(), atol=1e-7)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), grown.values, fresh.values)
    spans = [path.stem.split("-")[-2:] for path in tmp_path.glob("*.npz")]
    assert sum(int(stop) - int(start) for start, stop in spans) == 6 * 80
    with pytest.raises(ValueError, match=r"differs in the function|other results"):
        run(GRID, 50, trial=lambda source, point: two_methods(source, point | {"scale": 2 * point["scale"]}))
    with pytest.raises(ValueError, match="differs in key"):
        run(GRID, 50, key=jax.random.key(1))


def test_a_plain_trial_gets_what_was_typed_and_any_shared_object():
    seen, frame = [], pd.DataFrame({"text": ["a"]})
    study = lal.study(
        KEY,
        lambda rng, *given: seen.append(given) or rng.random(),
        lal.grid(p=[0.1], n=[3]),
        1,
        frame,
        compiled=False,
    )
    assert seen[0][0] == {"p": 0.1, "n": 3} and seen[0][1] is frame and study.values.shape == (1, 1)


def test_progress_shows_before_anything_is_traced(capsys):
    shown = []
    lal.study(
        KEY, lambda *x: shown.append(capsys.readouterr().err) or two_methods(*x), GRID, 9, progress=True
    )
    assert "compiling" in shown[0] and "18/18" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("compiled", "message"), [(True, "ignores its key"), (False, "ignores its generator")]
)
def test_a_trial_with_its_own_randomness_is_told(compiled, message):
    rng = np.random.default_rng(0)
    with pytest.warns(lal.UsageWarning, match=message):
        lal.study(KEY, lambda _, point: {"x": point["scale"] * rng.random()}, GRID, 9, compiled=compiled)


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (fragile, {}, "compiled=False"),
        (lambda key, point: {"p": stats.norm.cdf(jax.random.normal(key))}, {}, "compiled=False"),
        (lambda rng, point: {"x": 1 / 0}, {"compiled": False}, "All 18 runs failed.*ZeroDivisionError"),
        (
            lambda key, point: {"x": normal(key, point["n"]) * point["scale"]},
            {},
            r"\['x'\] must have one shape",
        ),
        (
            lambda rng, point: {"x": rng.random(rng.integers(1, 9))},
            {"compiled": False},
            "must have one shape",
        ),
        (lambda rng, point: {"x": "yes"}, {"compiled": False}, r"\['x'\] is a str"),
        (lambda rng, point: (1, 2), {"compiled": False}, "is a tuple"),
        (two_methods, {"executor": ThreadPoolExecutor(1)}, "pass compiled=False"),
        (two_methods, {"executor": 4, "compiled": False}, "concurrent.futures.Executor"),
    ],
)
def test_bad_input(trial, options, message):
    with pytest.raises(Exception, match=message):
        lal.study(KEY, trial, GRID, 9, **options)


@pytest.mark.parametrize(
    "laws",
    [
        (stats.norm(), stats.t(2)),
        (stats.t(30), stats.t(2)),
        (stats.norm().rvs, stats.t(2).rvs),
        (lambda **x: stats.norm.rvs(**x), lambda **x: stats.t.rvs(2, **x)),
    ],
)
def test_a_plain_checkpoint_knows_objects_by_their_contents(laws, tmp_path):
    def run(laws, folder, frame=None):
        def trial(rng, point, frame):
            return {"inside": abs(getattr(point["law"], "rvs", point["law"])(random_state=rng)) < 2}

        return lal.study(
            KEY, trial, lal.grid(law=lal.static(laws)), 99, frame, compiled=False, checkpoint=folder
        ).table()

    frames = [pd.DataFrame({"text": ["a"], "number": [x]}) for x in (1, 2)]
    run(laws[:1], tmp_path, frames[0])
    assert run(laws[::-1], tmp_path, frames[0])["mean"].equals(run(laws[::-1], None)["mean"])
    with pytest.raises(ValueError, match="differs in shared"):
        run(laws, tmp_path, frames[1])


def test_runs_that_raised_are_done_again_once_the_trial_is_mended(tmp_path):
    def run(limit):
        return lal.study(
            KEY,
            lambda rng, _: {"x": [x := rng.random()][x > limit]},
            [{"a": 1}],
            400,
            compiled=False,
            checkpoint=tmp_path,
        )

    with pytest.warns(lal.UsageWarning, match="IndexError"):
        run(0.9)
    assert run(1).table().n_failed.tolist() == [0]
