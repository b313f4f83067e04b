"""Searches that evaluate as they go, keep each point's best state, and show themselves."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal
from tests.tuning import toys

NOISE = np.random.default_rng(0).exponential(size=60).astype(np.float32)


def scripted(curves, *, noise=NOISE, alpha=0.2, **options):
    """Point i has the losses `curves[i, step - 1] * noise`. Its state is its step."""
    table = jnp.asarray(curves) if options.get("compiled", True) else curves
    return lal.tune(
        lambda point: 0,
        lambda point, state, batch: state + 1,
        lambda point, state: table[point["row"], state - 1] * noise,
        {"row": np.arange(len(curves))},
        range(curves.shape[1]),
        alpha,
        n_steps=curves.shape[1],
        **{"by": "mean"} | options,
    )


def by_hand(curves, every, patience, rungs):
    n_steps = curves.shape[1]
    best, waited, steps = {}, {}, np.zeros(len(curves), int)
    training, stopped = list(range(len(curves))), []
    for stop in sorted({*range(every, n_steps, every), *rungs, n_steps}):
        for row in list(training):
            steps[row], score = stop, curves[row, stop - 1]
            waited[row] = 0 if score < best.get(row, [np.inf])[0] else waited[row] + 1
            best[row] = min(best.get(row, (np.inf, 0)), (score, stop))
            if waited[row] == patience:
                training.remove(row)
                stopped.append(row)
        training = sorted(training, key=best.get)[: rungs.get(stop)]
    winner = min(training + stopped, key=best.get)
    return winner, best[winner][1], steps.tolist()


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.integers(1, 25),
    st.none() | st.integers(1, 4),
    st.dictionaries(st.integers(1, 19), st.integers(1, 6), max_size=3),
)
def test_it_equals_early_stopping_and_halving_by_hand(compiled, seed, every, patience, rungs):
    curves = np.random.default_rng(seed).permutation(140).reshape(7, 20).astype(np.float32) + 1
    best = scripted(curves, every=every, patience=patience, rungs=rungs, compiled=compiled)
    assert (best.index, best.best_step, best.steps.tolist()) == by_hand(curves, every, patience, rungs)
    assert best.state == best.best_step
    assert len(best.losses) == 30 and lal.limit(best.losses, 0.2) == best.limit
    assert set(best.losses) <= set(curves[best.index, best.best_step - 1] * NOISE)


CURVES = np.float32(
    [[5, 4, 3, 3.5, 3.6, 3.7], [4, 2, 1, 6, 7, 8], [9, 8, 7, 6, 5, 4], [3, np.nan, 1, 1, 1, 1]]
)


def test_what_a_search_shows(capsys):
    calls = []
    options = {"every": 1, "patience": 2, "rungs": None, "compiled": False, "progress": True}
    best = scripted(CURVES, on_evaluation=lambda *call: calls.append(call), **options)
    assert best.outcomes.tolist() == ["stopped", "winner", "finished", "diverged"]
    history, unit = best.history(), best.scores[6][1]
    assert list(history) == ["row", "step", "score"] and history.groupby("row").size().tolist() == [
        5,
        5,
        6,
        2,
    ]
    np.testing.assert_allclose(history.score, CURVES[history.row, history.step - 1] * unit, rtol=1e-5)
    in_order = history.sort_values(["step", "row"]).to_numpy()
    np.testing.assert_allclose([(point["row"], step, score) for point, step, score in calls], in_order)
    np.testing.assert_allclose(best.table().score, np.array([3, 1, 4, 3]) * unit, rtol=1e-5)
    assert f"best mean {unit:.4g}" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(best)).history().equals(history)

    ax = lal.plot.tuning(best)
    line = next(line for line in ax.lines if line.get_label() == "1: row 1")
    np.testing.assert_allclose(
        line.get_ydata(), history[history.row == 1].score.where(lambda x: x < 7.1 * unit)
    )
    assert ax.lines[-1].get_xydata().tolist() == [[3, unit]]


@pytest.mark.parametrize("correction", ["bonferroni", "tail_mean"])
def test_other_corrections_pay_for_every_evaluation(correction):
    noise, curves = np.random.default_rng(1).exponential(size=400).astype(np.float32), CURVES[:3]
    best = scripted(curves, noise=noise, every=2, rungs={3: 1}, correction=correction, compiled=False)
    states = list(curves[:, [1, 2, 3, 5]].reshape(-1, 1) * noise)
    assert best.limit == lal.select(states, 0.2, by="mean", correction=correction).limit


def test_the_half_that_gives_the_limit_shows_nowhere():
    usual = scripted(CURVES, every=1, patience=2, compiled=False)
    with pytest.warns(lal.UsageWarning) as told:
        spoilt = scripted(
            CURVES,
            noise=np.where(np.isin(NOISE, usual.losses), np.nan, NOISE),
            every=1,
            patience=2,
            compiled=False,
        )
    assert "count as infinite" in str(told[0].message)
    assert spoilt.history().equals(usual.history()) and (spoilt.best_step, spoilt.limit) == (3, np.inf)


def test_a_winner_that_has_overfitted_is_told_and_every_cures_it():
    curves, noise = np.float32([[0.41] * 4 + [0.5] * 3 + [1.04]]), np.tile(NOISE, 5)
    with pytest.warns(lal.UsageWarning, match="overfitted. Pass every="):
        scripted(curves, noise=noise, compiled=False)
    assert scripted(curves, noise=noise, every=2, compiled=False).best_step == 1


def test_points_that_tie_during_a_warm_up_all_go_on():
    def step(point, state, batch):
        return toys.step(point | {"rate": point["rate"] * (state["count"] >= 10)}, state, batch)

    grid = lal.grid(rate=np.geomspace(1e-4, 0.2, 8), decay=[0.0])
    best = toys.tuned(grid, functions=(toys.init, step, toys.losses), n_steps=64)
    assert best.point["rate"] == pytest.approx(0.2) and best.steps.min() == 32


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_checkpoint_keeps_best_states_and_trains_nothing_again(compiled, tmp_path):
    options = {"every": 1, "patience": 2, "rungs": None, "compiled": compiled, "checkpoint": tmp_path}
    first, calls = scripted(CURVES, **options), []
    again = scripted(CURVES, on_evaluation=lambda *call: calls.append(call), **options)
    assert not calls and (again.state, again.limit) == (3, first.limit)
    assert again.history().equals(first.history()) and again.table().equals(first.table())
    for changed in ({"every": 2}, {"by": "quantile"}, {"patience": 3}, {"where": NOISE > 0.1}):
        with pytest.raises(ValueError, match=f"differs in {next(iter(changed))}"):
            scripted(CURVES, **options | changed)


def test_a_grid_that_grows_under_bonferroni_is_told(tmp_path):
    options = {"correction": "bonferroni", "checkpoint": tmp_path, "compiled": False, "n_steps": 8}
    toys.tuned(lal.grid(rate=[0.1], decay=[0.0]), **options)
    with pytest.warns(lal.UsageWarning, match="gained points.* do not follow from the losses"):
        toys.tuned(lal.grid(rate=[0.1, 0.2], decay=[0.0]), **options)


@pytest.mark.guarantee
@pytest.mark.parametrize("correction", ["split", "tail_mean", "bonferroni"])
def test_simulated_coverage_when_every_evaluation_is_an_equal_candidate(correction):
    """For uniform losses, a limit covers 80% of all future ones if it is at least 0.8."""
    rng, runs, failures, naive = np.random.default_rng(0), 400, 0, 0
    for _ in range(runs):
        table = rng.random((3, 5, 120), np.float32)
        best = lal.tune(
            lambda point: 0,
            lambda point, state, batch: state + 1,
            lambda point, state, table=table: table[point, state - 1],
            np.arange(3),
            range(5),
            0.1,
            n_steps=5,
            beta=0.8,
            m=math.inf,
            every=1,
            patience=3,
            correction=correction,
            compiled=False,
        )
        failures += best.limit < 0.8
        naive += lal.limit(table[best.index, best.best_step - 1], 0.1, beta=0.8, m=math.inf) < 0.8
    assert failures <= stats.binom.ppf(0.999, runs, 0.1) < naive


def test_patience_needs_every():
    with pytest.raises(TypeError, match="needs every="):
        scripted(CURVES, patience=2)


@pytest.mark.slow
def test_a_heavy_step_is_a_program_of_its_own_and_trains_alike(monkeypatch, tmp_path, compilations):
    expected = toys.tuned(every=30)
    monkeypatch.setattr(lal.tuning._trainer, "_HEAVY_WORK", 0)
    for source in (
        None,
        lambda i: jax.tree.map(
            lambda x: jnp.asarray(x).reshape(20, 20, *x.shape[1:])[i % 20], (toys.X[:400], toys.Y[:400])
        ),
    ):
        best = toys.tuned(source=source, every=30)
        assert (best.index, best.best_step) == (expected.index, expected.best_step)
        np.testing.assert_allclose(best.state["w"], expected.state["w"], rtol=1e-5)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_ctrl_c_in_a_batch_that_was_read_ahead_is_not_lost(error):
    def batches():
        yield from [1.0] * 20
        raise error

    def search():
        functions = lambda point: 0.0, lambda point, w, x: w + point["rate"] * x, lambda point, w: NOISE + w
        options = {"n_steps": 1000, "every": 2, "patience": 1, "rungs": None}
        return lal.tune(*functions, lal.grid(rate=[0.1, 0.2]), batches(), 0.2, **options)

    if error is OSError:
        assert search().best_step == 2
    else:
        with pytest.raises(KeyboardInterrupt):
            search()
