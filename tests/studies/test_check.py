"""A study's verdicts."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal
from tests.parallel.test_tables_of_checks import by_scipy

KEY = jax.random.key(0)
STEPS = np.float32([0, 0.05, -0.1])


def compiled_trial(key, point):
    u = jax.random.uniform(key)
    return {"one": {"covered": u < point["share"], "u": u}, "path": {"covered": u < point["share"] + STEPS}}


def plain_trial(rng, point):
    u = rng.random()
    return {"one": {"covered": u < point["share"], "u": u}, "path": {"covered": u < point["share"] + STEPS}}


@pytest.fixture(scope="module")
def study():
    return lal.study(KEY, compiled_trial, lal.grid(share=[0.8, 0.9]), 4000)


def of_outcomes(*columns, **options):
    """A scenario for each list, whose runs give its items in turn. None raises."""
    runs = [iter(column) for column in columns]

    def trial(rng, point):
        return {"covered": next(runs[point["row"]]) + 0 * rng.random()}

    return lal.study(
        KEY, trial, lal.grid(row=range(len(columns))), len(columns[0]), compiled=False, **options
    )


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("trial", "compiled"), [(compiled_trial, True), (plain_trial, False)])
def test_each_cell_follows_scipys_interval_with_or_without_kept_runs(trial, compiled, two_sided):
    kept, dropped = (
        lal.study(KEY, trial, lal.grid(share=[0.8, 0.9]), 3000, compiled=compiled, keep=keep)
        for keep in (True, False)
    )
    check = dropped.check("covered", target=0.8, tolerance=0.04, two_sided=two_sided)
    hits = np.column_stack([kept.values[name]["covered"].sum(axis=1) for name in ("one", "path")]).ravel()
    table = check.table(step=STEPS)
    assert table["verdict"].tolist() == [by_scipy(k, 3000, 0.8, 0.04, 0.01 / 8, two_sided) for k in hits]
    ends = [stats.binomtest(int(k), 3000).proportion_ci(1 - 0.01 / 8) for k in hits]
    np.testing.assert_allclose(table[["low", "high"]], ends, rtol=1e-5)
    np.testing.assert_allclose(table["coverage"], table["share"] + table["step"].fillna(0), atol=0.03)
    assert table["method"].tolist() == ["one", "path", "path", "path"] * 2
    assert len(table.merge(kept.table(), on=["share", "method"])) == 2 * (2 + 3 * 3)
    assert (check.verdict, bool(check)) == ("too low", False)
    assert "at point 0 (share=0.8), path, entry 2" in repr(check)
    assert pickle.loads(pickle.dumps(check)).table().equals(check.table())


def test_one_scenario_is_check_coverage():
    def trial(key, point=None):
        return jax.random.uniform(key) < 0.8 + STEPS

    claim = {"target": 0.8, "tolerance": 0.02}
    ours = lal.study(KEY, trial, lal.grid(a=[0]), 5000).check("value", **claim)
    theirs = lal.check_coverage(KEY, trial, 5000, **claim)
    assert ours.table().drop(columns="a").equals(theirs.table()) and ours.runs_needed == theirs.runs_needed


def test_methods_entries_and_targets(study):
    claim = {"tolerance": 0.04, "two_sided": True}
    shares = np.array([0.8, 0.9])
    assert study.check("covered", method="one", target=shares, **claim)
    assert study.check("covered", method=["path"], target=shares[:, None] + STEPS, **claim)
    assert study.check("covered", target={"one": shares, "path": shares[:, None] + STEPS}, **claim)
    assert study.check("covered_2", target=shares - 0.1, **claim)
    assert study.check("covered", method="one", target=0.8, **claim).verdict == "too high"
    assert "hardly a miss in 1 of 8 cells" in repr(study.check("covered", target=0.7, tolerance=0.04))


@pytest.mark.slow
@pytest.mark.guarantee
def test_150_cells_err_no_more_than_the_significance():
    """The cells are independent, which is the hardest case, and every share is on a boundary.

    With more runs, "too low" would come before any false "holds".
    """
    repeats, significance = 200, 0.2
    shares = {"exact": 0.9, "short": 0.85, "over": 0.95}
    claim = {"target": 0.9, "tolerance": 0.05, "significance": significance}

    def trial(key, point):
        u = jax.random.uniform(jax.random.fold_in(key, point["scenario"]), (50,))
        return {name: {"covered": u < share} for name, share in shares.items()}

    cases = [("exact", False), ("short", False), ("exact", True), ("short", True), ("over", True)]
    n_wrong, n_passed = dict.fromkeys(cases, 0), dict.fromkeys(cases, 0)
    for seed in range(repeats):
        study = lal.study(jax.random.key(seed), trial, lal.grid(scenario=range(3)), 2000, keep=False)
        for name, two_sided in cases:
            check = study.check("covered", method=name, two_sided=two_sided, **claim)
            verdicts = check.table()["verdict"]
            assert len(verdicts) == 150 and bool(check) == (verdicts == "holds").all()
            wrong = ["too low", "too high"] if name == "exact" else ["holds"]
            n_wrong[name, two_sided] += verdicts.isin(wrong).any()
            n_passed[name, two_sided] += bool(check)
    assert 0 < min(n_wrong.values()) <= max(n_wrong.values()) <= stats.binom.ppf(0.999, repeats, significance)
    assert min(n_passed["exact", False], n_passed["exact", True]) > repeats / 2


@given(st.integers(0, 60), st.integers(0, 60), st.integers(1, 30), st.sampled_from([0.3, 0.5, 0.8]))
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_failed_run_never_helps(hits, misses, failed, target):
    known = [1] * (hits + 1) + [0] * misses
    fillings = [None] * failed, [np.nan] * failed, [0] * failed, [1] * failed
    study = of_outcomes(*(known + filling for filling in fillings))
    table = study.check("covered", target=target, tolerance=0.15, two_sided=True).table()
    raised, nan, at_worst, at_best = (row for _, row in table.iterrows())
    assert (raised.low, raised.high, raised.n_failed) == (at_worst.low, at_best.high, failed)
    assert raised[1:].equals(nan[1:])
    assert (
        raised.verdict == "undecided"
        or raised.verdict == at_worst.verdict == at_best.verdict
        or (raised.verdict == "too high" and at_worst.low > target)
    )


def test_a_few_failed_runs_still_let_a_method_hold():
    with pytest.warns(lal.UsageWarning, match="runs failed"):
        study = of_outcomes([1] * 950 + [0] * 48 + [None] * 2, [1] * 800 + [None] * 200, [None] * 1000)
    check = study.check("covered", target=0.9, tolerance=0.02)
    assert check.table()["verdict"].tolist() == ["holds", "undecided", "undecided"]
    assert not check and "n_nan" in repr(check)


def test_a_method_that_gave_nothing_in_a_scenario_does_not_hold_there():
    def trial(rng, point):
        return {name: {"covered": rng.random() < 0.97} for name in "ab"[: point["methods"]]}

    study = lal.study(KEY, trial, lal.grid(methods=[1, 2]), 500, compiled=False)
    with pytest.warns(lal.UsageWarning, match=r"No run gave result\['b'\].*methods=1"):
        table = study.check("covered", target=0.9, tolerance=0.02).table()
    assert table["verdict"].tolist() == ["holds", "undecided", "holds", "holds"]
    assert table["n_failed"].tolist() == [0, 500, 0, 0]


@pytest.mark.parametrize(
    "outcomes", [[0.5] * 4, [0, 1, 2, 1], [-1, 1, 1, 1], [np.inf, 1], [0.5], [1] * 5000 + [0.99]]
)
def test_other_numbers_are_refused(outcomes):
    with pytest.raises(ValueError, match=r"counts booleans.*\['covered'\]"):
        of_outcomes(outcomes, keep=False).check("covered", target=0.9, tolerance=0.01)


def test_a_study_that_was_stored_without_its_shapes(study):
    claim = {"target": 0.7, "tolerance": 0.04}
    old = dataclasses.replace(study, _shapes=None)
    assert old.check("covered", **claim).table().equals(study.check("covered", **claim).table())
    bare = dataclasses.replace(old, values=None)
    assert bare.check("covered_1", **claim).table().equals(study.check("covered_1", **claim).table())


def test_a_vector_that_could_be_for_scenarios_or_for_entries_is_refused():
    grid = lal.grid(share=[0.5, 0.7, 0.8])
    study = lal.study(KEY, compiled_trial, grid, 9)
    with pytest.raises(ValueError, match=r"scenario, give it shape \(3, 1\).*entry, \(1, 3\)"):
        study.check("covered", method="path", target=grid["share"], tolerance=0.01)
    with pytest.raises(ValueError, match="truth has shape"):
        study.performance("covered", grid["share"])


def test_a_series_of_targets_by_method(study):
    table = study.check("covered", target=pd.Series({"path": 0.7, "one": 0.8}), tolerance=0.01).table()
    np.testing.assert_allclose(table["target"], [0.8, 0.7, 0.7, 0.7] * 2)


def test_alpha_as_the_target_is_told(study):
    with pytest.warns(lal.UsageWarning, match="target is the promised coverage"):
        study.check("covered", target=0.1, tolerance=0.01)


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("cover", {}, r"one of \['covered', 'u'\]"),
        (["covered"], {}, "name of a quantity"),
        ("covered", {"method": "two"}, r"one of \['one', 'path'\]"),
        ("covered", {"method": []}, "at least one"),
        ("covered", {"target": {"one": 0.9}}, "no entry for the method 'path'"),
        ("covered", {"target": [0.9] * 5}, "does not broadcast"),
        ("covered", {"target": 90}, "must lie in"),
        ("covered", {"tolerance": None}, "shortfall"),
        ("covered", {"tolerance": 0}, "tolerance must lie"),
        ("covered", {"significance": 1.5}, "significance"),
    ],
)
def test_bad_input(study, quantity, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study.check(quantity, **{"target": 0.9, "tolerance": 0.01} | options)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda target: study.check("covered", target=target, tolerance=0.01))(jnp.float32(0.9))
