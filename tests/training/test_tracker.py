import json
import math
import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding

import lal_jax as lal
from lal_jax.training import Tracker, latest, report
from tests.reference import binomial_room

BASE, WEIGHTS = jnp.arange(1.0, 100), jnp.array([3.0, 1, jnp.nan, 2, 0.5])
CORRECTIONS = ["bonferroni", "tail_mean", "split"]


def feed(tracker, w):
    return tracker.update(w * BASE, {"w": w})


def start(alpha=0.1, **options):
    return Tracker.start({"w": 0.0}, alpha, **{"max_evaluations": 5, **options})


def loop(tracker, weights=WEIGHTS, step=feed):
    for w in weights:
        tracker = step(tracker, w)
    return tracker


def scan(tracker, weights=WEIGHTS):
    return jax.lax.scan(lambda tracker, w: (feed(tracker, w), None), tracker, weights)[0]


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_history_best_stopping_and_logging():
    tracker = start(patience=2)
    assert latest(tracker)["limit"] == np.inf and not loop(tracker, WEIGHTS[:3]).should_stop
    tracker = loop(tracker, WEIGHTS[:4])
    seen = report(tracker)
    np.testing.assert_array_equal(seen.limits, [294, 98, np.nan, 196, np.nan])
    assert (seen.steps.tolist(), seen.best_params, seen.should_stop) == ([1, 2, 3, 4, 0], {"w": 1}, True)
    logged = {
        "step": 4,
        "limit": 196.0,
        "evaluations": 4,
        "best_step": 2,
        "best_limit": 98.0,
        "should_stop": 1,
    }
    assert json.loads(json.dumps(latest(tracker))) == logged
    first = report(start().update(BASE, {"w": 7.0}, step=0))
    assert (first.evaluations, first.best_step, first.best_params) == (1, 0, {"w": 7})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "correction", ["bonferroni", *(pytest.param(c, marks=pytest.mark.slow) for c in CORRECTIONS[1:])]
)
def test_a_loop_jit_scan_and_a_sweep_agree_with_select(correction):
    key = jax.random.key(3) if correction == "split" else None
    options = {"correction": correction, "key": key}
    seen, best = report(loop(start(**options))), lal.select(WEIGHTS[:, None] * BASE, 0.1, **options)
    assert_same((seen.limits, seen.best_limit, seen.best_step - 1), (best.limits, best.limit, best.index))
    assert_same(report(loop(start(**options), step=jax.jit(feed, donate_argnums=0))), seen)
    assert_same(report(scan(start(**options))), seen)
    swept = report(lal.sweep(lambda alpha: scan(start(alpha, **options)), jnp.array([0.2, 0.1])))
    assert_same(jax.tree.map(lambda x: x[1], swept), seen)


def test_it_refuses_more_than_max_evaluations():
    full = loop(start())
    with pytest.raises(ValueError, match="max_evaluations of 5"):
        feed(full, 0.1)
    with pytest.warns(lal.UsageWarning, match="refused"):
        assert_same(report(jax.jit(feed)(full, 0.1)), report(full))


def test_evaluations_differ_in_length_and_may_be_masked_or_buffered():
    tracker = start(0.3, max_evaluations=3).update(BASE[:19], {"w": 1.0})
    tracker = tracker.update(BASE, {"w": 2.0}, where=BASE < 10).update(
        lal.LossBuffer.empty(120).update(BASE), {"w": 3.0}
    )
    assert report(tracker).limits.tolist() == [18, 9, 90]


@pytest.mark.exhaustive
def test_tail_mean_shares_one_cut_between_lengths():
    rows = {n: np.arange(1.0, n + 1) for n in (60, 2000, 500)}
    expected = list(lal.select(rows, 0.1, correction="tail_mean").limits.values())
    for update in (Tracker.update, jax.jit(Tracker.update)):
        tracker = Tracker.start(0.0, 0.1, max_evaluations=3, correction="tail_mean")
        for losses in rows.values():
            tracker = update(tracker, losses, 1.0)
        np.testing.assert_array_equal(report(tracker).limits, expected)


def test_with_no_finite_limit_it_keeps_the_first_of_worsening_states_stops_and_warns():
    tracker, losses = start(0.05, max_evaluations=100, patience=3), jnp.arange(1000.0)
    with pytest.warns(lal.UsageWarning, match=r"needs n >= 1,999.*tail_mean"):
        while not tracker.should_stop:
            w = 1.0 + latest(tracker)["evaluations"]
            tracker = tracker.update(w * losses, {"w": w})
    with pytest.warns(lal.UsageWarning, match="No limit is finite"):
        seen = report(tracker)
    assert (seen.evaluations, seen.best_params, seen.best_limit) == (4, {"w": 1}, np.inf)


@pytest.mark.parametrize("on_host", [False, True])
def test_the_best_state_is_a_copy_of_the_whole_model(on_host):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    tracker = Tracker.start(model, 0.1, max_evaluations=5, on_host=on_host)
    model(BASE[:, None])
    model.eval()
    tracker, mean = tracker.update(BASE, model), float(model.layers[0].mean[0])
    for leaf in jax.tree.leaves(model):
        leaf.delete()
    best = report(tracker).best_params
    assert best.layers[0].mean[0] == mean != 0 and best.layers[1].deterministic
    assert isinstance(tracker.best_state.layers[0].mean.get_value(), np.ndarray) == on_host


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_state_stays_sharded(kind):
    mesh = jax.make_mesh((4,), ("data",), (kind,))
    w = jax.device_put(jnp.arange(1.0, 101), NamedSharding(mesh, jax.P("data")))
    with jax.set_mesh(mesh):
        for update in (Tracker.update, jax.jit(Tracker.update)):
            seen = report(
                update(update(Tracker.start(w, 0.1, max_evaluations=2), 2 * w, 2 * w), 3 * w, 3 * w)
            )
            assert seen.best_limit == 192 and seen.best_params.sharding.is_equivalent_to(w.sharding, 1)
            np.testing.assert_array_equal(seen.best_params, 2 * np.asarray(w))


@pytest.mark.parametrize("correction", ["tail_mean", pytest.param("split", marks=pytest.mark.slow)])
def test_it_resumes_from_orbax_flax_and_pickle(correction, tmp_path):
    half, fresh = loop(start(correction=correction), WEIGHTS[:2]), start(correction=correction)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", half)
        checkpointer.wait_until_finished()
        restored, untyped = (
            checkpointer.restore(tmp_path / "run", fresh),
            checkpointer.restore(tmp_path / "run"),
        )
        changed = checkpointer.restore(tmp_path / "run", start(0.05, correction=correction))
    assert_same(report(untyped), report(half))
    from_flax = flax.serialization.from_bytes(fresh, flax.serialization.to_bytes(half))
    for tracker in (restored, from_flax, pickle.loads(pickle.dumps(half))):
        assert_same(report(loop(tracker, WEIGHTS[2:])), report(loop(fresh)))
    with pytest.raises(ValueError, match="another alpha"):
        feed(changed, 1.0)


def test_flax_serializes_a_buffer():
    stored = flax.serialization.to_bytes(lal.LossBuffer.empty(120).update(BASE))
    assert flax.serialization.from_bytes(lal.LossBuffer.empty(120), stored).update([0.0]).limit(0.1) == 90


@pytest.mark.guarantee
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_best_limit_keeps_its_level_with_growing_evaluation_sets(correction):
    def covered(key):
        def evaluate(tracker, evaluation):
            losses, n = evaluation
            return tracker.update(losses, 0.0, where=jnp.arange(200) < n), None

        tracker = Tracker.start(0.0, 0.2, max_evaluations=10, correction=correction)
        evaluations = jax.random.uniform(key, (10, 200)), 65 + 15 * jnp.arange(10)
        return jnp.minimum(report(jax.lax.scan(evaluate, tracker, evaluations)[0]).best_limit, 9)

    coverage = lal.monte_carlo(
        jax.random.key(0), covered, 2000
    ).mean  # a uniform loss's limit is its coverage
    assert 0.8 - binomial_room(0.8, 2000) <= coverage < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: start().update(BASE, {"v": 1.0}), r"state\['w'\].*state\['v'\]"),
        (lambda: start().update(BASE, {"w": BASE}), r"float32\[99\]"),
        (lambda: Tracker.start(0, 0.1, max_evaluations=1).update(BASE, 0.5), "int32"),
        (lambda: start().update(BASE.mean(), {"w": 1.0}), "not their mean"),
        (lambda: start().update(BASE, {"w": 1.0}, step=0.5), "step must be"),
        (lambda: Tracker.start("model", 0.1, max_evaluations=1), "holds a str"),
        (lambda: start([0.1, 0.2], m=math.inf), "scalars"),
        (lambda: jax.jit(feed)(start(on_host=True), 1.0), "on_host"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_compiled_code_refuses_a_model_in_another_mode():
    model = nnx.Sequential(nnx.BatchNorm(1, rngs=nnx.Rngs(0)))
    tracker = Tracker.start(model, 0.1, max_evaluations=5)
    model.eval()
    with pytest.raises(ValueError, match="training mode"):
        jax.jit(Tracker.update)(tracker, BASE, model)


@pytest.mark.slow
def test_sharded_nnx_state_resumes_from_orbax(tmp_path):
    rows = NamedSharding(jax.make_mesh((4,), ("data",), (AxisType.Auto,)), jax.P("data"))
    state, update = (
        nnx.State({"w": nnx.Param(jax.device_put(jnp.arange(4.0), rows))}),
        jax.jit(Tracker.update),
    )
    fresh = Tracker.start(state, 0.1, max_evaluations=3)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", update(fresh, BASE, state))
        checkpointer.wait_until_finished()
        assert latest(update(checkpointer.restore(tmp_path / "run", fresh), BASE, state))["evaluations"] == 2
        assert report(checkpointer.restore(tmp_path / "run")).best_params["w"].tolist() == [0, 1, 2, 3]
        with pytest.raises(ValueError, match="another alpha"):
            report(checkpointer.restore(tmp_path / "run", Tracker.start(state, 0.2, max_evaluations=3)))


def test_a_run_with_nothing_but_nan_says_so():
    with pytest.warns(lal.UsageWarning, match="initial ones"):
        report(feed(start(), jnp.nan))
