"""Two-sided checks, and every check's cells."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lal_jax as lal
from lal_jax.parallel._sequential import SequentialTest
from tests.parallel.test_verdicts import KEY, checked, covers


def by_scipy(hits, n, target, tolerance, level, two_sided=False):
    low, high = stats.binomtest(int(hits), n).proportion_ci(1 - level)
    if high < target:
        return "too low"
    if two_sided and high > target + tolerance:
        return "too high" if low > target else "undecided"
    return "holds" if low >= target - tolerance else "undecided"


@pytest.mark.parametrize("two_sided", [False, True])
def test_each_cell_follows_scipys_interval(two_sided):
    shares = np.float32([0.7, 0.785, 0.8, 0.805, 0.815, 0.83, 1])
    n = 12_000
    check = checked(shares, n, target=0.8, tolerance=0.02, two_sided=two_sided)
    table = check.table(share=shares)
    hits = np.round(table["coverage"] * n)
    expected = [by_scipy(k, n, 0.8, 0.02, 0.01 / 7, two_sided) for k in hits]
    assert table["verdict"].tolist() == expected
    assert ("too high" in expected) == two_sided and {"holds", "too low"} < set(expected) | {""}
    assert list(table) == ["share", "coverage", "low", "high", "verdict", "target", "n_failed"]
    assert (check.verdict, bool(check)) == ("too low", False)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    ("share", "target", "verdict"),
    [
        (0.998, 0.9, "too high"),
        (0.9, 0.9, "holds"),
        (0.8, 0.9, "too low"),
        (0.05, 0.05, "holds"),
        (0.5, 0.05, "too high"),
    ],
)
def test_two_sides(share, target, verdict, sequential):
    check = checked(share, 40_000, target=target, tolerance=0.02, two_sided=True, sequential=sequential)
    assert (check.verdict, bool(check)) == (verdict, verdict == "holds")
    assert check.table()["verdict"].tolist() == [verdict]
    assert pickle.loads(pickle.dumps(check)).verdict == verdict and "hardly" not in repr(check)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(("target", "tolerance"), [(0.95, 0.05), (0.99, 0.01), (1, 0.01)])
def test_a_tolerance_that_leaves_no_upper_side_is_told(target, tolerance, sequential):
    with pytest.warns(lal.UsageWarning, match="always covers"):
        assert checked(1.0, 5000, target=target, tolerance=tolerance, two_sided=True, sequential=sequential)


def test_an_excess_within_the_tolerance_holds_however_many_runs_show_it():
    check = checked(0.905, 10**6, target=0.9, tolerance=0.01, two_sided=True)
    assert check.low > 0.9 and check.verdict == "holds"


@pytest.mark.parametrize(("target", "tolerance"), [(0.95, 0.01), (0.05, 0.02), (0.97, 0.02)])
def test_the_runs_needed_leave_nothing_undecided_on_either_side(target, tolerance):
    def undecided(n):
        hits = np.arange(1, n)
        low, high = stats.beta.ppf(0.005, hits, n - hits + 1), stats.beta.ppf(0.995, hits + 1, n - hits)
        is_outside = (low < target - tolerance) | (high > target + tolerance)
        return (is_outside & (low <= target) & (target <= high)).any()

    needed = int(checked(0.5, 100, target=target, tolerance=tolerance, two_sided=True).runs_needed)
    assert not undecided(needed) and undecided(int(0.6 * needed))


@pytest.mark.parametrize(("coverage", "wrong"), [(0.8, (1, 2)), (0.75, (0,)), (0.85, (0,))])
def test_the_two_sided_sequential_design_by_exact_recursion(coverage, wrong):
    design = SequentialTest(np.array([0.8]), 0.05, 0.05, two_sided=True)
    going, runs, chances = np.ones(1), 0, np.zeros(3)  # by the number of misses; holds, too low, too high
    step = stats.binom.pmf(np.arange(101), 100, 1 - coverage)
    while going.any():
        going, runs = np.convolve(going, step), runs + 100
        found = np.array(design.findings(runs - np.arange(runs + 1)[:, None], np.arange(runs + 1)[:, None]))
        chances += found @ going
        going[found.any(axis=0)] = 0
    assert 0.005 < chances[list(wrong)].sum() <= 0.05
    assert chances.sum() == pytest.approx(1) and runs <= design.most_runs() + 100


def test_a_sweep_of_checks_has_a_truth_value_a_table_and_a_verdict_in_print():
    def checks(grid):
        def trial(key, share):
            return {"a": covers(key, share), "b": covers(key, share + jnp.array([0.0, 0.02]))}

        def check(point):
            return lal.check_coverage(KEY, trial, 5000, point["share"], target=0.9, tolerance=0.03)

        return lal.sweep(check, grid)

    assert checks(lal.grid(share=[0.9, 0.92]))
    grid = lal.grid(share=[0.9, 0.5])
    mixed = checks(grid)
    assert not mixed and mixed.verdict.tolist() == ["holds", "too low"]
    assert "verdict     'too low'" in repr(mixed) and "holds: 3, too low: 3" in repr(mixed)
    assert "at point 1, a" in repr(mixed)

    table = mixed.table(grid=grid, extra=[0.0, 0.02])
    assert list(table)[:3] == ["share", "method", "extra"]
    assert table["method"].tolist() == ["a", "b", "b"] * 2
    assert table["verdict"].tolist() == ["holds"] * 3 + ["too low"] * 3
    np.testing.assert_allclose(table["coverage"], table["share"] + table["extra"].fillna(0), atol=0.03)
    assert mixed.table()["entry"].tolist() == [pd.NA, 0, 1] * 2
    assert mixed.table()["point"].tolist() == [0, 0, 0, 1, 1, 1]


def test_checks_without_a_tolerance_under_two_vmaps():
    shares = np.float32([[0.5, 0.95], [0.95, 1.0]])
    check = jax.jit(jax.vmap(jax.vmap(lambda share: checked(share, 1000))))(shares)
    table = check.table()
    assert table["verdict"].tolist() == ["too low", "undecided", "undecided", "holds"] and not check
    assert table[["point_0", "point_1"]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]


def test_two_sides_under_jit_and_vmap():
    def check(share):
        return checked(share, 8000, target=0.5, tolerance=0.05, two_sided=True)

    found = jax.jit(jax.vmap(check))(np.float32([0.3, 0.5, 0.7]))
    assert found.verdict.tolist() == found.table()["verdict"].tolist() == ["too low", "holds", "too high"]


@pytest.mark.parametrize(("share", "fault"), [(0.94, "too low"), (0.96, "too high")])
def test_a_sequential_table_blames_the_cell_that_stopped_the_check(share, fault):
    check = checked(np.float32([0.95, share, 0.95]), 10**6, tolerance=0.01, sequential=True, two_sided=True)
    assert check.low[1] < 0.95 < check.high[1]  # the interval alone does not show it
    assert check.table()["verdict"].tolist() == ["undecided", fault, "undecided"]


def test_a_sequential_table_holds_throughout_only_if_the_check_does():
    assert set(
        checked(np.float32([0.95, 0.96]), 10**6, tolerance=0.01, sequential=True).table()["verdict"]
    ) == {"holds"}
    slow = checked(0.95, 300, target=0.7, tolerance=1e-4, sequential=True)
    assert slow.low > 0.7 and [slow.verdict] == slow.table()["verdict"].tolist() == ["undecided"]


def test_only_the_cell_with_nan_is_kept_from_holding():
    def trial(key):
        return {"a": covers(key, 0.9), "b": jnp.where(covers(key, 0.99), 1, jnp.nan)}

    table = lal.check_coverage(KEY, trial, 5000, target=0.8, tolerance=0.01).table()
    assert table["verdict"].tolist() == ["holds", "undecided"]
    assert table["n_failed"][0] == 0 < table["n_failed"][1]


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.01}, {"tolerance": 0.01, "sequential": True}])
def test_a_pass_with_hardly_a_miss_says_so(options):
    assert "hardly a miss" in repr(checked(0.998, 20_000, **options))
    assert "hardly a miss in 1 of 2 cells" in repr(checked(np.float32([0.96, 1]), 20_000, **options))
    assert "hardly" not in repr(checked(0.97, 20_000, **options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: checked(0.9, 100, two_sided=True), "needs a tolerance"),
        (lambda: checked(0.9, 100).table(penalty=[1]), "It has 0"),
        (lambda: checked(np.ones(3), 100).table(penalty=[1]), "each of 3 entries"),
        (lambda: checked(0.9, 100).table(lal.grid(a=[1])), "sweep of checks"),
        (
            lambda: jax.vmap(lambda x: checked(x, 100))(np.ones(3)).table(lal.grid(a=[1])),
            "each of the 3 checks",
        ),
        (lambda: jax.jit(lambda: checked(0.9, 100).table())(), "under jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
