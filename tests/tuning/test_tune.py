import collections
import functools
import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.model_selection import ParameterGrid

import lal_jax as lal
from lal_jax._core import ranks
from lal_jax.tuning import _blocks, _cohort, _examples, _ranking
from tests.parallel.test_sweep import mesh_of
from tests.tuning.toys import GRID, X, Y, batches, init, losses, step, summary, trained, tuned

RNG = np.random.default_rng(0)
ROWS = [{"rate": float(a), "decay": float(b)} for a, b in zip(*GRID.values(), strict=True)]


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.dictionaries(st.integers(2, 159), st.integers(1, 20), max_size=3),
    st.sampled_from(["mean", "quantile"]),
)
def test_a_search_equals_halving_by_hand(rungs, by):
    def score(row, stop):
        own = losses(None, trained(ROWS[row], batches(stop)))
        return own.mean() if by == "mean" else np.sort(own)[math.ceil(0.9 * 201) - 1]

    alive, steps = list(range(16)), np.zeros(16, int)
    for stop, count in sorted((rungs | {160: 1}).items()):
        steps[alive] = stop
        alive = sorted(alive, key=lambda row: score(row, stop))[:count]
    best, state = tuned(rungs=rungs, by=by, correction="bonferroni"), trained(ROWS[alive[0]], batches(160))
    assert (best.index, best.steps.tolist(), best.state["count"]) == (alive[0], steps.tolist(), 160)
    np.testing.assert_allclose(best.state["w"], state["w"], rtol=1e-4)
    own = np.sort(losses(None, best.state))
    assert best.limit == pytest.approx(own[math.ceil((1 - 0.1 / 16) * 201) - 1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ranks.CORRECTIONS)
def test_a_plain_search_is_select_and_a_survivor_equals_its_unpruned_run(correction):
    key = jax.random.key(3) if correction == "split" else None
    plain, pruned = (tuned(rungs=rungs, correction=correction, key=key) for rungs in (None, "auto"))
    table = np.array([losses(None, trained(row, batches(160))) for row in ROWS])
    picked = lal.select(table, 0.1, by="quantile", correction=correction, key=key)
    assert (plain.index, plain.limit) == (picked.index, pytest.approx(float(picked.limit), rel=1e-4))
    assert summary(pruned)[::3] == summary(plain)[::3] and pruned.limit == plain.limit
    assert np.unique(pruned.steps, return_counts=True)[1].tolist() == [12, 3, 1] and set(plain.steps) == {160}


@pytest.mark.slow
def test_under_split_the_other_half_decides_nothing():
    seed = ranks.as_seed(None, "split")
    picks = np.asarray(ranks.Correction("split", 1, seed).halves(ranks.Sample(Y[400:]))[0].mask)
    usual = tuned()
    swapped = tuned(functions=(init, step, lambda p, s: jnp.where(picks, losses(p, s), 100 * p["rate"])))
    assert summary(swapped)[:2] == summary(usual)[:2] and swapped.limit == pytest.approx(3)


@pytest.mark.guarantee
@pytest.mark.parametrize("correction", ranks.CORRECTIONS)
def test_equal_candidates_whose_early_ranks_last_keep_the_promise(correction):
    """For uniform losses, a limit covers 90% of all future ones if it is at least 0.9."""
    rng, runs, levels = np.random.default_rng(0), 1000, ranks.as_levels(0.05, 0.9, math.inf)
    ranking = _ranking.Ranking(
        levels,
        ranks.Correction(correction, 64, ranks.as_seed(None, correction)),
        "quantile",
        _examples.Examples(),
    )
    ours = natural = 0
    for _ in range(runs):
        table = rng.random((64, 900), np.float32)
        survivors = table[np.argsort([evaluation.score for evaluation in ranking.evaluate(table)])[:4]]
        ours += ranking.pick(survivors).limit < 0.9
        natural += lal.select(survivors, 0.05, beta=0.9, m=math.inf, by="quantile").limit < 0.9
    assert ours <= stats.binom.ppf(0.999, runs, 0.05)
    assert natural > stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.slow
def test_each_static_value_compiles_once_whatever_the_rungs_and_points(compilations):
    def wide(point):
        return init(point) | {"spare": jnp.zeros(point["width"])}

    def search(rates, **options):
        grid = lal.grid(width=lal.static([7, 11]), rate=rates, decay=[0.0])
        compilations.clear()
        best = tuned(grid, functions=(wide, lambda p, s, b: s | step(p, s, b), losses), **options)
        assert best.state["spare"].shape == (best.point["width"],)
        return [details["fun_name"] for details in compilations].count("jit(on_leaves)")

    assert search([0.01, 0.02]) == 2 * 3
    assert search([0.01, 0.02, 0.03], rungs={5: 4, 17: 3, 90: 2}) == search([0.01, 0.03], rungs=None) == 0


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("batch_size", [None, 1, 3])
def test_four_devices_and_states_on_the_host_change_nothing(batch_size, monkeypatch):
    expected = summary(tuned(mesh=mesh_of(1), batch_size=batch_size))
    assert summary(tuned(mesh=mesh_of(4), batch_size=batch_size)) == expected
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"))):
        assert summary(tuned(batch_size=batch_size)) == expected
    waits, wait = [], _blocks.Blocks.wait
    monkeypatch.setattr(_cohort.CompiledCohort, "_fits_the_devices", lambda cohort: False)
    monkeypatch.setattr(
        _blocks.Blocks, "wait", lambda x, stays: wait(x, stays=stays) or waits.extend(x.shelf.arrays)
    )
    assert summary(tuned(mesh=mesh_of(4), batch_size=batch_size)) == expected
    assert waits and not any(isinstance(array, jax.Array) for array in waits)


def test_batches_are_read_once_in_order_and_not_far_ahead():
    read, seen, buffer = [], [], np.zeros(2, np.float32)

    def loader():
        for i in itertools.count():
            read.append(i)
            buffer[:] = i
            yield collections.UserDict(index=buffer)

    def record(point, state, batch):
        jax.debug.callback(lambda i: seen.append((int(i), len(read))), batch["index"][0])
        return state + point["rate"] * batch["index"][1]

    functions = lambda point: 0.0, record, lambda point, state: Y - state
    best = tuned({"rate": [0.5, 1.0]}, loader(), functions=functions, n_steps=300, rungs={100: 1})
    assert read == list(range(300)) and best.state == sum(range(300))
    assert sorted(i for i, _ in seen) == sorted([*range(100), *range(300)])
    assert max(count - i for i, count in seen) < 50


@pytest.mark.slow
def test_a_function_of_the_step_and_short_last_batches():
    def batch_at(i):
        rows = (20 * i + jnp.arange(20)) % 400
        return jnp.asarray(X)[rows], jnp.asarray(Y)[rows]

    np.testing.assert_allclose(tuned(source=batch_at).state["w"], tuned().state["w"], rtol=1e-6)
    epochs = [(X[i : min(i + 64, 400)], Y[i : min(i + 64, 400)]) for i in range(0, 400, 64)] * 23
    best = tuned(source=epochs)
    np.testing.assert_allclose(best.state["w"], trained(best.point, epochs[:160])["w"], rtol=1e-4)


@pytest.mark.slow
def test_a_point_that_diverges_is_dropped_even_if_its_losses_hide_it():
    def errors(point, state):
        return (losses(point, state) > 0.5).astype(int)

    grid = lal.grid(rate=[1e6, 0.03], decay=[0.0])
    for losses_fn in (losses, errors):
        functions = lambda p: init(p) | {"unset": jnp.nan}, lambda p, s, b: s | step(p, s, b), losses_fn
        best = tuned(grid, functions=functions, rungs={20: 2}, by="mean")
        assert (best.outcomes.tolist(), best.steps.tolist()) == (["diverged", "winner"], [20, 160])
    with pytest.raises(ValueError, match=r"Every point .* NaN .* by step 20"):
        tuned(lal.grid(rate=[1e6], decay=[0.0]))


@pytest.mark.slow
def test_a_point_that_raises_is_named():
    def picky(point):
        return {"a": init}[point["kind"]](point)

    with pytest.raises(KeyError, match=r"point 1 \(kind='b'\)"):
        tuned(lal.grid(rate=[0.1], decay=[0.0], kind=["a", "b"]), functions=(picky, step, losses))

    def failing(point, state, batch):
        one = jax.pure_callback(lambda rate: np.float32(1 / int(rate < 0.02)), point["rate"], point["rate"])
        return step(point | {"rate": one * point["rate"]}, state, batch)

    with pytest.raises(Exception, match=r"point 1 \(decay=0.0, rate=0.03\)"):
        tuned(lal.grid(rate=[0.01, 0.03], decay=[0.0]), functions=(init, failing, losses))


@pytest.mark.slow
def test_rows_and_joined_grids_and_the_table():
    best = tuned()
    assert best.point == {"rate": 0.03, "decay": 0.0}
    assert summary(tuned(ROWS)) == summary(best) == summary(pickle.loads(pickle.dumps(best)))
    assert tuned(ParameterGrid({"rate": [0.001, 0.03], "decay": [0.0, 1.0]})).point == best.point
    table = best.table()
    assert list(table) == ["rate", "decay", "steps", "outcome", "score", "enough", "limit"]
    dropped = table[table.outcome == "dropped"]
    assert len(dropped) == 15 and (dropped.score > dropped.enough).all()
    assert table.limit.dropna().to_dict() == {best.index: best.limit}
    assert "dropped: 15" in repr(best)
    ax = lal.plot.tuning(best)
    assert sorted(line.get_xdata()[-1] for line in ax.lines[:-1]) == sorted(best.steps)


def test_progress_shows_before_anything_is_traced(capsys):
    shown = []
    tuned(functions=(lambda p: shown.append(capsys.readouterr().err) or init(p), step, losses), progress=True)
    assert "compiling" in shown[0] and "640/640" in "".join(shown)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": batches(100)}, "ended after 100 of the 160 steps"),
        ({"source": []}, "ended after 0 of the 160"),
        ({"source": {"x": X}}, "batches must be an iterable"),
        ({"source": ((X[:n], Y[:n]) for n in itertools.count(1))}, "more than 8 shapes"),
        ({"source": lambda step, rest=batches(): next(rest)}, "another batch when it was called again"),  # noqa: B008
        ({"source": iter([{"id": ["a"], "x": X}])}, r"batch\['id'\]"),
        (
            {
                "functions": (
                    lambda p: init(p) | {"f": functools.partial(jnp.add, RNG.random(200))},
                    lambda p, s, b: s | step(p, s, b),
                    lambda p, s: s["f"](losses(p, s)),
                )
            },
            "another model",
        ),
        (
            {"functions": (lambda p: init(p) | {"a": "new"}, lambda *x: step(*x) | {"a": "old"}, losses)},
            "only arrays",
        ),
        ({"source": lambda: batches()}, "call it"),
        ({"source": lambda n=160: (yield from batches(n))}, "call it"),
        ({"rungs": {160: 2}}, "before n_steps"),
        ({"rungs": {10: 0}}, "number kept at a rung"),
        ({"rungs": [10, 20]}, "rungs must be"),
        ({"by": "best"}, "by must be"),
        ({"beta": [0.5, 0.9], "m": 10}, "single numbers"),
        ({"functions": (init, lambda p, s, b: None, losses)}, "init gave 2 arrays, but step returned 0"),
        ({"functions": (init, lambda p, s, b: s | {"count": 0.5}, losses)}, r"state\['count'\] as int32"),
        ({"functions": (init, step, lambda p, s: losses(p, s).mean())}, r"each held-out example.*shape \(\)"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tuned(**options)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"functions": (init, lambda p, s, b: s | {"w": 0 * p["rate"] * p["decay"] * s["w"]}, losses)},
            "same losses",
        ),
        (
            {"functions": (init, lambda p, s, b: step(p | {"decay": 0}, s, b), losses)},
            "'decay' had no effect",
        ),
        ({"functions": (init, step, lambda p, s: losses(p, s)[:9])}, "needs n >= 18"),
        (
            {
                "functions": (
                    init,
                    step,
                    lambda p, s: jnp.where(p["decay"] > 0, 0.7, 1.0 * (Y > 2)) - p["rate"],
                )
            },
            "hardly",
        ),
    ],
)
def test_a_worthless_search_says_so(options, message):
    with pytest.warns(lal.UsageWarning, match=message):
        tuned(**options)


@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_a_function_for_batches_that_cannot_be_compiled_is_named(place):
    x, y = place(X), place(Y)

    def batch_at(i):
        return x[20 * i : 20 * i + 20], y[20 * i : 20 * i + 20]

    with pytest.raises((TypeError, IndexError), match=r"pass map\(batches, range\(n_steps\)\)"):
        tuned(source=batch_at, n_steps=16)
    assert summary(tuned(source=map(batch_at, range(16)), n_steps=16)) == summary(tuned(n_steps=16))


@pytest.mark.parametrize("flag", [True, np.True_, jnp.array(True)], ids=["python", "numpy", "jax"])
def test_a_block_of_one_point_keeps_a_constant_boolean(flag):
    def flagged(point):
        return init(point) | {"is_new": flag, "is_trained": jnp.array(False)}

    def flagging(point, state, batch):
        return state | step(point, state, batch) | {"is_trained": jnp.array(True)}

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    best = tuned(functions=(flagged, flagging, losses), n_steps=16, batch_size=1, mesh=mesh)
    assert best.state["is_new"] and best.state["is_trained"]
    np.testing.assert_allclose(best.state["w"], trained(best.point, batches(16))["w"], rtol=1e-5)
