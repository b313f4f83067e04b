"""What a plain trial gets and gives, here and on pools."""

import types
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

import lal_jax as lal
from tests import needs
from tests.runs import trials

pl = needs.optional("polars")
xr = needs.optional("xarray")

KEY, ONE = jax.random.key(0), [{"a": 1}]
pools = pytest.mark.parametrize("pool", [None, "threads", pytest.param("processes", marks=pytest.mark.slow)])


def plain(trial, n_runs, *shared, grid=ONE, **options):
    return lal.study(KEY, trial, grid, n_runs, *shared, compiled=False, **options)


def draws(n_runs):
    return plain(lambda rng, point: rng.random(), n_runs).values[0]


@pytest.mark.slow
def test_a_folder_that_a_pool_wrote_reads_back_as_it_was(executors, tmp_path):
    first, second = (
        plain(trials.typed_miss, 200, executor=executors("processes"), checkpoint=tmp_path) for _ in range(2)
    )
    assert second.table().equals(first.table()) and 0 < second.table()["mean"][0] < 0.15
    for name, values in first.values.items():
        np.testing.assert_array_equal(second.values[name], values, strict=True)


@pytest.mark.filterwarnings("ignore:.*runs failed")
@given(
    st.lists(st.sets(st.sampled_from(["a.x", "a.y", "b.x"])), min_size=1, max_size=12),
    st.integers(1, 12),
    st.booleans(),
)
def test_a_run_that_lacks_any_of_a_methods_quantities_has_failed_for_it(given_by_run, batch_size, keep):
    given_by_run = [*given_by_run, {"a.x", "a.y", "b.x"}]
    values = draws(len(given_by_run))

    def trial(rng, point):
        value, result = rng.random(), {}
        for name in sorted(given_by_run[values.tolist().index(value)]):
            result.setdefault(name[0], {})[name[2]] = np.float32(value)
        return result

    study = plain(trial, len(values), batch_size=batch_size, keep=keep)
    table = study.table().set_index(["method", "quantity"])
    for method, needed in {"a": {"a.x", "a.y"}, "b": {"b.x"}}.items():
        is_whole = np.array([needed <= names for names in given_by_run])
        assert table.loc[(method, "x"), "mean"] == pytest.approx(values[is_whole].mean())
        assert table.loc[(method, "x"), "n_failed"] == (~is_whole).sum()
    failed = [run for run, names in enumerate(given_by_run) if len(names) < 3]
    assert [failure.run for failure in study.failures] == failed[:5]
    assert study.failures == plain(trial, len(values), batch_size=99).failures


EXACT = {"third": [1 / 3, 0.1], "far": [1e8 + 1.5, 1e9 + 0.25]}
GRIDS = {
    "frame": lambda: pd.DataFrame(EXACT),
    "lists": lambda: EXACT,
    "arrays": lambda: {name: np.array(column) for name, column in EXACT.items()},
    "rows": lambda: pd.DataFrame(EXACT).to_dict("records"),
    "grid": lambda: lal.grid(**EXACT),
    "grid of a grid": lambda: lal.grid(third=lal.grid(a=EXACT["third"])["a"], far=EXACT["far"]),
    "join": lambda: lal.join(pd.DataFrame(EXACT)[:1], lal.grid(third=[0.1], far=[1e9 + 0.25])),
    "conditional join": lambda: lal.join(lal.grid(**EXACT), [{"third": 0.1, "far": 1e9 + 0.25, "more": 1}]),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_plain_trial_and_its_table_have_every_digit_of_any_grid(kind):
    def trial(rng, point):
        assert type(point["third"]) is float
        return {"third": point["third"], "far": point["far"] + 0 * rng.random()}

    study = plain(trial, 2, grid=GRIDS[kind]())
    for name, column in EXACT.items():
        assert set(study.values[name].ravel()) == set(column) == set(study.table()[name])
    assert len(study.table().merge(pd.DataFrame(EXACT))) >= 4
    assert study.replay(trial, 0, 1) == {"third": 1 / 3, "far": 1e8 + 1.5}


def test_a_plain_trial_takes_integers_beyond_32_bits():
    study = plain(lambda rng, point: point["id"] + int(rng.random()), 1, grid={"id": [2**40 + 3]})
    assert study.values.tolist() == [[2**40 + 3]]


@pytest.mark.parametrize(
    ("wrap", "names"),
    [
        (lambda shares: shares, [("", "H"), ("", "T")]),
        (lambda shares: {"coin": shares}, [("coin", "H"), ("coin", "T")]),
        (lambda shares: {"coin": {"share": shares}}, [("coin", "share_H"), ("coin", "share_T")]),
        (lambda shares: shares.to_frame("p"), [("H", "p"), ("T", "p")]),
        (lambda shares: pl.DataFrame(shares.to_dict()), [(0, "H"), (0, "T")]),
        (xr.DataArray, [("", "H"), ("", "T")]),
    ],
)
def test_labelled_results_are_matched_by_label(wrap, names, tmp_path):
    def trial(rng, point):
        return wrap(pd.Series(rng.choice(["H", "T"], 21)).value_counts(normalize=True))

    heads = plain(lambda rng, point: np.mean(rng.choice(["H", "T"], 21) == "H"), 60).values.mean()
    for _ in range(2):
        table = plain(trial, 60, checkpoint=tmp_path).table().set_index(["method", "quantity"])
        assert table["mean"].to_dict() == pytest.approx(dict(zip(names, [heads, 1 - heads], strict=True)))


def test_a_series_whose_labels_keep_their_places_stays_one_array():
    study = plain(lambda rng, point: {"ends": pd.Series({"z": (x := rng.random()), "a": x + 1})}, 9)
    np.testing.assert_array_equal(study.values["ends"][0], draws(9)[:, None] + [0, 1])
    assert study.table()["quantity"].tolist() == ["ends_0", "ends_1"]


def test_labels_that_differ_from_run_to_run_are_matched_by_position_and_told():
    with pytest.warns(lal.UsageWarning, match="matched by position.*return an array"):
        study = plain(lambda rng, point: pd.Series(rng.random(3)).nlargest(2), 30)
    assert study.table().equals(plain(lambda rng, point: np.sort(rng.random(3))[:0:-1], 30).table())
    with pytest.raises(ValueError, match="Reindex it"):
        plain(lambda rng, point: pd.Series(rng.choice(6, 6)).value_counts(), 30)


def test_labels_that_are_in_another_order_in_another_scenario_are_matched():
    def trial(rng, point):
        return pd.Series([9, 1 + int(rng.random())], point["labels"])

    values = plain(trial, 2, grid=[{"labels": ("a", "b")}, {"labels": ("b", "a")}]).values
    assert (values["a"].tolist(), values["b"].tolist()) == ([[9, 9], [1, 1]], [[1, 1], [9, 9]])


@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("give", [lambda x: x.mean(), lambda x: x, lambda x: [x.mean()]])
def test_a_masked_result_is_missing(give):
    table = plain(lambda rng, point: give(np.ma.masked_greater([10 + rng.random()], 10.5)), 20).table()
    kept = draws(20)[draws(20) <= 0.5]
    assert (table["mean"][0], table["n_failed"][0]) == (pytest.approx(10 + kept.mean()), 20 - len(kept))


def test_reading_libraries_objects_does_not_count_as_changing_them():
    x, frame = np.arange(40.0)[:, None], pd.DataFrame({"g": [0, 0, 1], "a": [1.0, 2, 3]})
    shared = KNeighborsRegressor().fit(x, x[:, 0]), frame.groupby("g"), frame["a"].rolling(2), stats.t(3)

    def trial(rng, point, neighbours, groups, window, law):
        return neighbours.predict([[law.rvs(random_state=rng)]]) + groups["a"].mean()[0] + window.mean()[1]

    assert not plain(trial, 5, *shared).failures


@pools
def test_a_run_that_changes_shared_is_told(pool, executors):
    with pytest.warns(lal.UsageWarning, match="changed `shared`"):
        plain(trials.adds_to_shared, 100, np.zeros(3), executor=executors(pool))
    holder = types.SimpleNamespace(generator=np.random.default_rng(0))
    with pytest.warns(lal.UsageWarning, match="changed `shared`"):
        plain(trials.draws_from_shared, 400, holder, executor=executors(pool))


def test_a_change_to_shared_is_told_again_when_its_runs_are_read_back(tmp_path):
    for _ in range(2):
        with pytest.warns(lal.UsageWarning, match="changed `shared`"):
            plain(trials.adds_to_shared, 20, np.zeros(3), checkpoint=tmp_path)


def test_a_trial_may_pop_from_its_point_and_is_told_if_it_writes_into_its_data():
    def popping(rng, point):
        return point.pop("sizes").pop() + int(rng.random())

    assert plain(popping, 5, grid=[{"sizes": [4]}]).values.tolist() == [[4] * 5]
    for data in (np.zeros((1, 2)), lal.static([pd.Series([0.0])])):
        with pytest.warns(lal.UsageWarning, match="data in its point"):
            plain(lambda rng, point: trials.adds_to_shared(rng, None, point["y"]), 5, grid={"y": data})


@pytest.mark.parametrize("batch_size", [1, 50])
def test_a_filter_that_one_run_sets_does_not_reach_the_next(batch_size):
    def trial(rng, point):
        if rng.random() < 0.3:
            warnings.simplefilter("ignore")
        warnings.warn("slow", stacklevel=1)
        return 1

    with pytest.warns(lal.UsageWarning, match=f"in {(draws(50) >= 0.3).sum()} of 50"):
        plain(trial, 50, batch_size=batch_size)


@pools
def test_a_trials_warnings_are_counted_with_their_text(pool, executors):
    count = (draws(200) < 0.3).sum()
    with pytest.warns(lal.UsageWarning) as caught:
        plain(trials.warns_at_times, 200, executor=executors(pool))
    (text,) = (str(warning.message) for warning in caught)
    assert f"in {count} of 200 runs" in text and f"In {count}: RuntimeWarning: did not converge" in text


@pools
def test_the_callers_filters_hold_in_every_worker(pool, executors):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "did not converge")
        before = list(warnings.filters), warnings.showwarning
        assert not plain(trials.warns_at_times, 50, executor=executors(pool)).failures
        assert (warnings.filters, warnings.showwarning) == before
    with pytest.warns(lal.UsageWarning, match="runs failed.*did not converge"):
        warnings.filterwarnings("error", "did not converge")
        study = plain(trials.warns_at_times, 50, executor=executors(pool))
    assert study.table()["n_failed"][0] == (draws(50) < 0.3).sum()


class Counting(Executor):
    """Like Dask's, it takes any number of tasks."""

    def __init__(self):
        self.pool, self.futures, self.most = ThreadPoolExecutor(1), [], 0

    def submit(self, function, *arguments):
        self.futures.append(self.pool.submit(function, *arguments))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def test_an_executor_has_a_bounded_number_of_pieces_in_flight():
    executor, data = Counting(), np.ones(250_000)
    plain(
        lambda rng, point, data: rng.permutation(data[:50_000])[0], 400, data, executor=executor, batch_size=4
    )
    assert len(executor.futures) == 100 and executor.most <= 16


def test_large_results_go_in_short_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr("lal_jax.studies._plain_work._PIECE_BYTES", 250)
    study = plain(lambda rng, point: np.full(10, rng.random()), 100, checkpoint=tmp_path)
    np.testing.assert_array_equal(study.values[0, :, 0], draws(100))
    assert len(list(tmp_path.glob("*.npz"))) == 34
