"""Checks of many cells. Each trial is certain, so the truth is known: it holds in all runs or in none."""

import jax
import numpy as np
import pytest

import lal_jax as lal

KEY = jax.random.key(0)
PENALTIES = np.r_[0, np.logspace(-4, 3, 49)]


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def marks(ax):
    return {collection.get_label(): collection for collection in ax.collections}


def study_check(trial, grid, **options):
    def run(rng, point):
        return {"covered": trial(point), "noise": rng.random()}

    study = lal.study(KEY, run, grid, 200, compiled=False)
    return study.check("covered", **{"target": 0.8, "tolerance": 0.1, **options})


def by_hand(coverage, batch=(), target=0.9):
    def field(value):
        return jax.tree.map(lambda x: np.broadcast_to(value, x.shape), coverage)

    return lal.CoverageCheck(
        coverage, field(0.0), field(1.0), np.ones(batch, bool), field(target), field(0.0), field(0)
    )


@pytest.mark.parametrize("two_sided", [False, True])
def test_penalties_go_across_with_a_line_for_each_size(two_sided):
    check = study_check(lambda p: p["n"] > PENALTIES, lal.grid(n=[30, 100, 300]), two_sided=two_sided)
    ax = lal.plot.coverage(check, x={"penalty": PENALTIES})
    assert [line.get_label() for line in ax.lines] == ["n = 30", "n = 100", "n = 300", "nominal"]
    np.testing.assert_allclose(lines(ax)["n = 100"], np.c_[PENALTIES, PENALTIES < 100])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("penalty", "symlog")
    too_low = np.concatenate([PENALTIES[n <= PENALTIES] for n in (30, 100, 300)])
    np.testing.assert_allclose(marks(ax)["too low"].get_offsets()[:, 0], too_low)
    assert ("too high" in marks(ax)) == two_sided
    shaded = marks(ax)["tolerance"].get_paths()[0].vertices[:, 1]
    assert (shaded.min(), shaded.max()) == pytest.approx((0.7, 0.9 if two_sided else 0.8))


def test_a_name_picks_an_axis_of_the_grid():
    check = study_check(lambda p: p["penalty"] < p["n"], lal.grid(n=[5, 50], penalty=[10.0, 0.0, 100.0]))
    for ax in (lal.plot.coverage(check, x="penalty"), lal.plot.coverage(check)):
        assert lines(ax)["n = 50"].tolist() == [[0, 1], [10, 1], [100, 0]]
    assert lines(lal.plot.coverage(check, x="n"))["penalty = 10"].tolist() == [[5, 0], [50, 1]]
    with pytest.raises(ValueError, match=r"\['n', 'penalty'\]"):
        lal.plot.coverage(check, x="rate")


def test_in_a_study_values_prefer_the_entries_to_as_many_scenarios():
    check = study_check(lambda p: np.array([1, 2]) < p["n"], lal.grid(n=[2, 3]))
    assert lines(lal.plot.coverage(check, x=[7, 8]))["n = 2"].tolist() == [[7, 1], [8, 0]]


def test_a_sweep_of_checks_goes_along_its_longest_axis_unless_told():
    shares = np.random.default_rng(0).random((3, 50))
    check = by_hand(shares, batch=3)
    np.testing.assert_allclose(lines(lal.plot.coverage(check))["point 2"], np.c_[range(50), shares[2]])
    for options in ({"x": [0, 1, 2]}, {"labels": map(str, range(50))}):
        ax = lal.plot.coverage(check, **options)
        np.testing.assert_allclose(ax.lines[49].get_xydata(), np.c_[range(3), shares[:, 49]])
        assert len({line.get_color() for line in ax.lines[:50]}) == 50
    with pytest.raises(ValueError, match=r"3 \(point\) or 50 \(entry\); got 4"):
        lal.plot.coverage(check, x=range(4))


def test_a_target_that_varies_goes_across():
    shares = np.array([[0.91, 0.52], [0.93, 0.54], [0.95, 0.56]])
    ax = lal.plot.coverage(by_hand(shares, batch=3, target=np.array([0.9, 0.5])))
    assert lines(ax)["point 1"].tolist() == [[0.5, 0.54], [0.9, 0.93]]


def test_a_method_without_the_axis_is_level_and_one_with_fewer_entries_is_refused():
    ax = lal.plot.coverage(by_hand({"plain": np.array(0.8), "ridge": np.full(3, 0.9)}), x=[1, 2, 4])
    assert lines(ax)["plain"].tolist() == [[1, 0.8], [4, 0.8]]
    with pytest.raises(ValueError, match="only 2 entries"):
        lal.plot.coverage(by_hand({"a": np.ones(2), "b": np.ones(3)}), x=[1, 2, 4])


def test_a_single_cell():
    check = by_hand(np.array(0.8))
    assert lines(lal.plot.coverage(check))["observed"].tolist() == [[0.9, 0.8]]
    assert lines(lal.plot.coverage(check, x=[5]))["observed"].tolist() == [[5, 0.8]]


def test_a_sweep_of_checks_takes_its_grid():
    grid, shares = lal.grid(n=[30, 100], penalty=[0.0, 0.1, 10.0]), np.arange(6) / 10
    checks = by_hand(shares, batch=6)
    for x in ("penalty", None, {"penalty": [0, 0.1, 10]}, {"penalty": grid["penalty"]}):
        ax = lal.plot.coverage(checks, grid=grid, x=x)
        np.testing.assert_allclose(lines(ax)["n = 100"], np.c_[[0, 0.1, 10], shares[3:]])
    with pytest.warns(Warning, match="repeats values.*grid="):
        assert len(lines(lal.plot.coverage(checks, x=grid["penalty"]))["observed"]) == 6
    for x in ("penalty", [0, 0.1, 10]):
        with pytest.raises(ValueError, match="grid="):
            lal.plot.coverage(checks, x=x)
    with pytest.raises(ValueError, match="each of the 6 checks, got 2"):
        lal.plot.coverage(checks, grid=lal.grid(n=[1, 2]))
    with pytest.raises(ValueError, match="needs a sweep"):
        lal.plot.coverage(by_hand(shares), grid=grid)


def test_values_under_the_name_of_an_axis_must_be_its_own():
    check = study_check(lambda p: p["penalty"] < p["n"], lal.grid(n=[5, 50], penalty=[0.1, 10.0]))
    ax = lal.plot.coverage(check, x={"penalty": [0.1, 10]})
    np.testing.assert_allclose(lines(ax)["n = 5"], [[0.1, 1], [10, 0]])
    with pytest.raises(ValueError, match="x='penalty'"):
        lal.plot.coverage(check, x={"penalty": [1, 2]})


def test_a_cell_whose_runs_all_failed_is_marked():
    ax = lal.plot.coverage(by_hand(np.array([np.nan, 0.9, 0.9])), x=[1, 2, 3])
    assert lines(ax)["all runs failed"][:, 0].tolist() == [1]
    assert ax.get_xlim()[0] < 1


def test_a_line_breaks_at_a_category_where_it_was_not_run():
    rows = [{"law": "a", "n": 1}, {"law": "b", "n": 2}, {"law": "c", "n": 1}]
    ax = lal.plot.coverage(by_hand(np.full(3, 0.9), batch=3), grid=rows, x="law")
    np.testing.assert_array_equal(lines(ax)["n = 1"][:, 0], [0, np.nan, 2])
    assert all(np.ptp(path.vertices[:, 0]) == 0 for path in ax.collections[0].get_paths())


def test_lines_that_coincide_have_different_open_markers():
    ax = lal.plot.coverage(by_hand(np.full((3, 5), 0.9), batch=3))
    assert len({line.get_marker() for line in ax.lines[:3]}) == 3
    assert {line.get_markerfacecolor() for line in ax.lines[:3]} == {"none"}


@pytest.mark.parametrize(
    ("targets", "name"), [([0.8, 0.9, 0.95], "target 80%"), ([0.8, 0.8, 0.9], "entry 0, target 80%")]
)
def test_lines_are_named_by_their_targets(targets, name):
    check = by_hand(np.full((2, 3), 0.9), batch=2, target=np.float32(targets))
    assert lal.plot.coverage(check, x=[1, 2]).lines[0].get_label() == name
