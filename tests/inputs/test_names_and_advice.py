"""Columns are compared by name, and messages name the cell and advise only what applies."""

import jax
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax import conformal, density, resampling, trial
from lal_jax import least_squares as ls
from tests import needs

pl = needs.optional("polars")
xr = needs.optional("xarray")

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
VALUES, Y = RNG.dirichlet(np.ones(3), 60), RNG.normal(size=60)
FITTED, OTHER = ["bath", "hull", "york"], ["hull", "leeds", "york"]


# From the fitted frame to what takes a query.
RESULTS = {
    "fit": lambda x: ls.fit(x, Y).predict,
    "ridge_path": lambda x: ls.ridge_path(x, Y, [1.0]).predict,
    "density": lambda x: density.fit(x, 0.3).p_value,
    "log_density": lambda x: density.fit(x, 0.3).log_density,
    "neighbors": lambda x: density.fit_neighbors(x, 3).p_value,
    "intervals": lambda x: conformal.fit_intervals(VALUES[::-1], x, 0.5).predict,
    "label sets": lambda x: conformal.fit_label_sets(np.arange(60) % 3, x, 0.5).predict,
    "permutation test": lambda x: (
        lambda other: resampling.permutation_test(KEY, lambda a, b: a.std() - b.std(), x, other)
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_other_columns_at_a_query_are_told(name):
    ask, query = RESULTS[name](pd.DataFrame(VALUES, columns=FITTED)), VALUES[:40, ::-1]
    with pytest.warns(lal.UsageWarning, match="Column 0 is 'bath' in .* and 'hull' in"):
        ask(pd.DataFrame(query, columns=OTHER))
    for same in (pd.DataFrame(query, columns=FITTED), pd.DataFrame(query), query):
        ask(same)


@pytest.mark.parametrize(
    "query",
    [
        lambda: pl.DataFrame(VALUES, OTHER),
        lambda: xr.DataArray(VALUES, {"town": OTHER}, ["row", "town"]),
        lambda: pd.Series(VALUES[0], OTHER),
        lambda: [pd.Series(VALUES[0], OTHER)],
        lambda: pd.DataFrame(VALUES, columns=[1, 2, 5]),
    ],
    ids=["polars", "xarray", "one row", "a list of rows", "numbers"],
)
def test_other_columns_in_any_container(query):
    with pytest.warns(lal.UsageWarning, match="Column 0 is 'bath'"):
        ls.fit(pd.DataFrame(VALUES, columns=FITTED), Y).predict(query())


def test_each_table_of_an_interval_is_compared_with_its_own():
    y, scale = (pd.DataFrame(x, columns=FITTED) for x in (VALUES[::-1], VALUES + 1))
    rule = conformal.fit_intervals(y, VALUES, 0.5, scale=scale.add_suffix("_sd"))
    rule.predict(y.add_suffix("_hat"), scale=scale.add_suffix("_sd"))
    with pytest.warns(lal.UsageWarning, match="scale have the same columns in different orders"):
        rule.predict(VALUES, scale=scale.add_suffix("_sd").iloc[:, ::-1])


def test_performance_of_a_frame_with_runs_in_rows():
    with pytest.warns(lal.UsageWarning, match="each row was taken for a sample of 3"):
        lal.performance(pd.DataFrame(VALUES, columns=FITTED), 0.0)


def test_performance_with_truth_in_another_order():
    estimates = pd.DataFrame(VALUES.T, index=FITTED)
    with pytest.warns(lal.UsageWarning, match="estimate and truth have the same index labels"):
        lal.performance(estimates, pd.Series([1.0, 2.0, 3.0], FITTED[::-1]))
    lal.performance(estimates, pd.Series([1.0, 2.0, 3.0], FITTED))


S = pd.Series(np.abs(Y) / 9, [f"row {i}" for i in range(60)])
FRAME = pd.DataFrame(VALUES.T, FITTED, S.index)
BY_TOWN = pd.Series([0.1, 0.2, 0.3], FITTED)
KEEP, HALF = S > 0.001, (S.median() < S).astype(int)
PLAIN = S.to_numpy()


def metric(groups):
    lal.training.LimitMetric(99, 0.5, n_groups=2).update(values=S, groups=groups)


def tracked(groups):
    tracker = lal.training.Tracker.start(0.0, 0.5, max_evaluations=1, n_groups=2)
    tracker.update(PLAIN, 0.0, where=KEEP, groups=groups)


def tuned(y):
    def losses(point, state):
        return point["a"] * state + PLAIN

    step = lambda point, state, batch: state + batch[0].sum() * batch[1].sum()  # noqa: E731
    lal.tune(lambda _: 0.0, step, losses, {"a": [1.0, 2.0]}, [(S, y)], 0.5, n_steps=1)


# A call, and the argument that it gets in order and then reversed.
ORDERS = {
    "select, by": (lambda x: lal.select(FRAME, 0.5, by=x), BY_TOWN),
    "select, a list": (lambda x: lal.select([S, 2 * S], 0.5, where=x), KEEP),
    "select, a dict": (lambda x: lal.select({"a": S, "b": 2 * S}, 0.5, clusters=x), S.rank() // 2),
    "limit": (lambda x: lal.limit(PLAIN, 0.5, where=KEEP, groups=x), HALF),
    "cluster_limit": (lambda x: lal.cluster_limit(PLAIN, 0.5, where=KEEP, clusters=x), HALF),
    "levels": (lambda x: lal.limit(PLAIN, BY_TOWN, beta=x, m=9), BY_TOWN),
    "rank": (lambda x: lal.rank(x, BY_TOWN), (BY_TOWN * 100).round().astype(int)),
    "exceedance": (lambda x: lal.exceedance(FRAME, x), BY_TOWN),
    "mean_limit": (lambda x: lal.mean_limit(FRAME, 0.5, lower=x, upper=1.0), -BY_TOWN),
    "certify": (lambda x: lal.risk.certify({"a": FRAME, "b": x}, 0.9, 0.5, upper=1.0), FRAME),
    "table": (lambda x: lal.table({"a": BY_TOWN}, limit=x), BY_TOWN),
    "paired_test": (lambda x: resampling.paired_test(KEY, Y, S, clusters=x), S.rank() // 2),
    "trial.power": (lambda x: trial.power(99, 99, x, BY_TOWN), BY_TOWN),
    "LimitMetric": (metric, HALF),
    "Tracker": (tracked, HALF),
    "tune": (tuned, S),
    "plot.intervals": (lambda x: lal.plot.intervals(-S, x, 0.0), S),
    "plot.stream": (lambda x: lal.plot.stream(S, 0.1, times=x), S.rank()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDERS)
def test_every_argument_joins_the_check_of_label_order(name):
    call, argument = ORDERS[name]
    call(argument)
    with pytest.warns(lal.UsageWarning) as told:
        call(argument[::-1])
    assert "in different orders" in str(told[0].message)


def track(scores):
    tracker = lal.training.Tracker.start(0.0, 0.2, max_evaluations=3, by="score")
    for mean, score in zip([2.3, 1.0, 0.3], scores, strict=True):
        tracker = tracker.update(mean + Y / 10, mean, score=score)
    return lal.training.report(tracker)


def pick(scores):
    return lal.select([mean + Y / 10 for mean in (2.3, 1.0, 0.3)], 0.2, by=scores)


@pytest.mark.parametrize("choose", [track, pick])
def test_accuracy_as_a_score_is_told(choose):
    accuracy = np.array([0.1, 0.7, 0.9])
    with pytest.warns(lal.UsageWarning, match="higher is better, as for accuracy, negate"):
        choose(accuracy)
    choose(1 - accuracy)


CELLS = ["1.5", "2", "#DIV/0!", "1,000"]


@pytest.mark.parametrize(
    ("losses", "place"),
    [
        (lambda: pd.Series(CELLS, list("abcd"), name="loss"), "in column 'loss', row 'c'"),
        (lambda: pd.DataFrame({"n": range(4), "loss": CELLS}, range(10, 14)), "in column 'loss', row 12"),
        (lambda: pl.DataFrame({"n": range(4), "loss": CELLS}), "in column 'loss', row 2"),
        (lambda: pl.Series("loss", CELLS), "in column 'loss', row 2"),
        (lambda: xr.DataArray(CELLS, {"day": [5, 6, 7, 8]}), "at day 7"),
        (lambda: CELLS, "at index 2"),
    ],
    ids=["series", "frame", "polars frame", "polars series", "xarray", "list"],
)
def test_a_cell_that_is_no_number_is_named(losses, place):
    with pytest.raises(TypeError, match=f"losses .*'#DIV/0!' {place}"):
        lal.limit(losses(), 0.5)


@pytest.mark.parametrize("cell", [np.nan, 1e300])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: ls.fit(x, Y),
        lambda x: lal.limit(x, 0.5, axis=0),
        lambda x: density.fit(x, 1.0),
        lambda x: conformal.fit_intervals(x, VALUES, 0.5),
    ],
)
def test_a_missing_or_huge_cell_is_named(call, cell):
    frame = pd.DataFrame(VALUES.copy(), range(100, 160), FITTED)
    frame.loc[107, "hull"] = cell
    with pytest.raises(ValueError, match="in column 'hull', row 107"):
        call(frame)


def test_a_column_that_merges_is_named():
    frame = pd.DataFrame({"size": Y, "stamp": 1.7e9 + np.arange(60.0)})
    with pytest.warns(lal.UsageWarning) as told:
        ls.fit(frame, Y)
    assert "Column 'stamp' of x varies too little" in str(told[0].message)


ADVICE = {
    "intercept=True": lambda: ls.fit(
        VALUES[:, :1] * [1, 1 + 1e-5] + [0, 1e-6] * VALUES[:, 1:], Y, intercept=True
    ),
    "by=": lambda: ls.select(ls.ridge_path(VALUES, Y, [0.1, 1.0, 9.0]), 0.02),
    r"x[:, None]": lambda: ls.fit(VALUES, VALUES[:-1, :2]),
    '"split"': lambda: lal.select(VALUES.T, 0.001, by=[1, 2, 3]),
    "max_size": lambda: lal.cluster_limit(Y, 0.001, clusters=np.arange(60) // 2),
    "want of clusters": lambda: lal.cluster_limit(Y * 0 + np.inf, 0.3, clusters=np.arange(60) // 2),
    "vmap": lambda: lal.band(Y, [0.1, 0.2]),
    "decay": lambda: lal.online.track(Y, 0.001, method="aci", window=10),
    "axis": lambda: lal.training.Tracker.start(0.0, 0.5, max_evaluations=1).update(Y[:, None], 0.0),
}


@pytest.mark.parametrize("useless", ADVICE)
def test_advice_that_does_not_apply_is_left_out(useless):
    with pytest.raises((lal.UsageWarning, ValueError)) as told:
        ADVICE[useless]()
    assert useless not in str(told.value).replace("last axis", "")
