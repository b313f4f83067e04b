"""What the hooks keep under each rule, and what they say about it."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from lal_jax.training import LimitMetric, Tracker, latest, monitor, report

KEY, RNG, RAMP = jax.random.key(0), np.random.default_rng, np.arange(1.0, 100, dtype=np.float32)
# A classifier grows confident: its mean loss falls, and its largest losses rise.
LEARNING = np.float32([np.where(np.arange(500) < 10, 0.7 + step, 0.7 / (1 + step)) for step in range(6)])


def tracked(rows, alpha=0.1, *, jit=False, room=0, updates=None, **options):
    tracker = Tracker.start(-1, alpha, max_evaluations=len(rows) + room, **options)
    update = jax.jit(Tracker.update) if jit else Tracker.update
    for index, losses in enumerate(rows):
        tracker = update(tracker, losses, index, **(updates or {}))
    return tracker


def monitored(rows, alpha=0.1, *, jit=False, room=0, **options):
    watch = monitor(
        lambda i: jnp.asarray(rows)[i], alpha, every=1, max_evaluations=len(rows) + room, **options
    )
    state, update = watch.init(0), jax.jit(watch.update) if jit else watch.update
    for index in range(len(rows)):
        state = update(0, state, index)[1]
    return state


def restored(state, target, folder):
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "state", state)
        saver.wait_until_finished()
        return saver.restore(folder / "state", target)


@pytest.mark.slow
@pytest.mark.parametrize("hook", [tracked, monitored])
@pytest.mark.parametrize("correction", ["bonferroni", "tail_mean", "split"])
@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["limit", "quantile", "mean"]), st.sampled_from([2, 4, 1000]))
@pytest.mark.filterwarnings("ignore::lal_jax.UsageWarning")
def test_a_hook_keeps_what_select_picks(hook, correction, seed, by, values):
    rows = np.float32(RNG(seed).integers(0, values, (4, 40)))
    expected = lal.select([*rows, rows[0] * np.nan], 0.2, by=by, correction=correction, key=KEY)
    found = report(hook(rows, 0.2, room=1, by=by, correction=correction))
    assert (found.best_params, found.best_limit) == (expected.index, expected.limit)


@pytest.mark.sampled
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("hook", [tracked, monitored, functools.partial(monitored, correction="tail_mean")])
def test_a_poor_pick_warns_and_the_remedy_is_quiet(hook, jit):
    with pytest.warns(lal.UsageWarning, match='clearly larger mean loss.*by="mean"'):
        assert report(hook(LEARNING, 0.02, jit=jit, room=2)).best_params == 0
    with warnings.catch_warnings(action="error"):
        assert report(hook(LEARNING, 0.02, jit=jit, room=2, by="mean")).best_params == 5


@pytest.mark.slow
def test_the_warning_follows_the_best_state(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert report(tracked([*LEARNING, LEARNING[5] / 10])).best_params == 6
        report(tracked(np.float32(RNG(0).exponential(size=(20, 500)))))
    backwards = tracked(LEARNING[::-1])
    for stored in (backwards, pickle.loads(pickle.dumps(backwards)), restored(backwards, None, tmp_path)):
        with pytest.warns(lal.UsageWarning, match="clearly larger"):
            report(stored)


@pytest.mark.parametrize("hook", [tracked, monitored])
def test_a_gain_under_min_delta_is_none(hook):
    rows = np.float32([[5], [4.7], [4.4], [4.2], [4.1]]) * np.ones(99, np.float32)
    found = report(hook(rows, by="mean", min_delta=0.5, patience=2, room=3))
    assert (found.best_params, found.should_stop) == (2, True)
    with pytest.raises(ValueError, match="at least 0"):
        hook(rows, min_delta=-1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_score_ranks(transform):
    tracker = Tracker.start(-1, 0.4, max_evaluations=4, by="score")
    for index, score in enumerate([0.3, 0.1, np.nan, 0.2]):
        tracker = transform(Tracker.update)(tracker, RAMP * (9 - index), index, score=score)
    with pytest.warns(lal.UsageWarning, match="negate the score"):
        best = report(tracker)
    assert (best.best_params, best.best_limit) == (1, 720)


def test_mistakes_are_named():
    start = functools.partial(Tracker.start, 0, 0.5, max_evaluations=2)
    for call, message in [
        (lambda: start(by="score", correction="split"), "only half"),
        (lambda: start(by="score").update(RAMP, 0), "score at every update"),
        (lambda: start().update(RAMP, 0, score=1), "score at every update"),
        (lambda: start().update(RAMP, 0, groups=RAMP < 9), "n_groups at the start"),
        (lambda: start(n_groups=2).update(RAMP, 0), "groups at every update"),
        (lambda: start(n_groups=2).update(RAMP, 0, groups=["b"] * 99), "every name must be there"),
        (lambda: start().resumed(max_evaluations=3), 'Only correction="split"'),
        (lambda: monitor(abs, 0.5, every=1, max_evaluations=1, by="score"), "by must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("correction", ["bonferroni", "tail_mean", "split"])
def test_groups_as_in_select_and_through_a_checkpoint(correction, jit, tmp_path):
    rows, groups = np.float32(RNG(1).exponential(size=(4, 300))), np.arange(300) % 5 // 2
    options = {"n_groups": 3, "correction": correction, "by": "quantile"}
    expected = lal.select(rows, 0.3, groups=groups, key=KEY if correction == "split" else None, **options)
    tracker = tracked(rows[:3], 0.3, jit=jit, room=1, updates={"groups": groups}, **options)
    tracker = restored(tracker, Tracker.start(0, 0.3, max_evaluations=4, **options), tmp_path)
    tracker = tracker.update(rows[3], 3, groups=groups)
    found = report(tracker)
    np.testing.assert_array_equal(found.limits, expected.limits)
    assert (found.best_params, found.best_limit.tolist()) == (expected.index, expected.limit.tolist())
    assert latest(tracker)["best_limit"] == expected.limit.max()
    assert latest(tracker)["limit/2"] == expected.limits[3, 2]


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("sharded", [False, True])
def test_in_a_sweep_and_on_sharded_state(sharded):
    groups = np.arange(64) % 2

    def run(scale, ramp):
        def evaluate(tracker, w):
            return tracker.update(ramp * (1 + abs(w - scale)), ramp * w, groups=groups), None

        tracker = Tracker.start(ramp, 0.6, max_evaluations=3, by="mean", n_groups=2, min_delta=0.1)
        return jax.lax.scan(evaluate, tracker, jnp.arange(3.0))[0]

    if sharded:
        with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("x",))):
            found = report(jax.jit(run)(1.0, jax.device_put(RAMP[:64], jax.P("x"))))
        assert (found.best_step, found.best_limit.tolist()) == (2, [59, 60])
    else:
        found = report(lal.sweep(run, np.float32([2, 0]), RAMP[:64]))
        assert (found.best_step.tolist(), found.best_limit.tolist()) == ([3, 1], [[59, 60]] * 2)


@pytest.mark.parametrize("transform", [lambda f: f, nnx.jit])
def test_the_metric_has_a_limit_for_each_group(transform):
    metric = LimitMetric(40, 0.1, n_groups=2)
    update = transform(lambda metric, **batch: metric.update(**batch))
    for batch in np.arange(1.0, 25).reshape(2, 3, 4):
        update(metric, values=batch, groups=np.where(batch > 18, -1, batch % 2), mask=batch <= 18)
    assert transform(LimitMetric.compute)(metric).tolist() == [18, 17]
    with pytest.raises(TypeError, match="needs groups="):
        metric.update(values=RAMP[:2])


def test_an_update_that_was_not_kept_is_pointed_out():
    tracker = Tracker.start(0.0, 0.1, max_evaluations=3)
    tracker.update(RAMP, 1.0)
    with pytest.warns(lal.UsageWarning, match=r"No evaluation was recorded.*tracker = tracker\.update"):
        report(tracker)


def test_a_stopped_hook_follows_a_new_patience(tmp_path):
    rows = RAMP * np.float32([[1], [2], [3]])
    stopped = tracked(rows, patience=2, room=3)
    assert stopped.should_stop
    longer = restored(stopped, Tracker.start(0, 0.1, max_evaluations=6, patience=3), tmp_path)
    for tracker in (longer, stopped.resumed(patience=3)):
        assert not (tracker.should_stop or report(tracker).should_stop or latest(tracker)["should_stop"])
        assert tracker.update(rows[2], 3).should_stop
    state, patient = (
        monitored(rows, patience=2, room=3),
        monitor(abs, 0.1, every=9, max_evaluations=6, patience=3),
    )
    assert state.should_stop
    assert not patient.update(0, state, 0)[1].should_stop


def test_a_split_tracker_takes_more_evaluations():
    rows = RAMP * np.float32([[3], [2], [4], [1]])
    tracker = tracked(rows[:2], correction="split").resumed(max_evaluations=4)
    assert not tracker.should_stop
    found = report(tracker.update(rows[2], 2).update(rows[3], 3))
    jax.tree.map(np.testing.assert_array_equal, found, report(tracked(rows, correction="split")))


def test_a_tracker_refuses_another_rule(tmp_path):
    tracker = restored(
        tracked(LEARNING[:1], room=1), Tracker.start(0, 0.1, max_evaluations=2, by="mean"), tmp_path
    )
    with pytest.raises(ValueError, match="another correction or by"):
        tracker.update(RAMP, 1)


class Tied(nnx.Module):
    def __init__(self):
        self.first, self.last = (nnx.Linear(2, 2, rngs=nnx.Rngs(0)) for _ in range(2))
        self.layers, self.last.kernel = nnx.List([self.first]), self.first.kernel


def test_tied_layers_come_back_tied_unless_they_have_moved_apart():
    tracker = Tracker.start(model := Tied(), 0.1, max_evaluations=2).update(RAMP, model)
    best = report(tracker).best_params
    assert best.layers[0] is best.first is not model.first
    assert best.last.kernel is best.first.kernel
    apart = jax.tree.map(jnp.copy, model)
    apart.last.kernel[...] += 1
    best = report(tracker.update(RAMP / 2, apart)).best_params
    np.testing.assert_array_equal(best.last.kernel[...], best.first.kernel[...] + 1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_variables_that_are_references(transform):
    model = nnx.Dict(w=nnx.Param(jnp.ones(2), ref=True))
    tracker = Tracker.start(nnx.state(model), 0.1, max_evaluations=3)
    for scale in (2, 1, 3):
        model["w"][...] = jnp.full(2, 1.0 * scale)
        tracker = transform(Tracker.update)(tracker, RAMP * scale, nnx.state(model))
    nnx.update(model, report(tracker).best_params)
    assert model["w"][...].tolist() == [1, 1]
    assert isinstance(model["w"].get_raw_value(), jax.Ref)


@pytest.mark.filterwarnings("ignore:No limit is finite")
def test_the_plot_shows_groups_and_what_an_unbounded_pick_followed():
    def lines(tracker):
        return {line.get_label(): line for line in lal.plot.history(report(tracker)).lines}

    rows = RAMP * np.float32([[3], [1], [2]])
    drawn = lines(tracked(rows, 0.02))
    np.testing.assert_allclose(drawn["what the pick followed"].get_ydata(), [294, 98, 196], rtol=1e-3)
    assert list(drawn["pick: no finite limit"].get_xdata()) == [2, 2]
    drawn = lines(tracked(rows, 0.6, n_groups=2, updates={"groups": RAMP > 49}))
    assert drawn["limit, group 0"].get_ydata().tolist() == [135, 45, 90]
    assert drawn["limit, group 1"].get_ydata().tolist() == [285, 95, 190]


def test_groups_are_not_matched_to_the_places_of_a_buffer():
    buffer = lal.LossBuffer.empty(99).update(RAMP, RAMP > 9)
    with pytest.raises(TypeError, match="cannot go with a LossBuffer"):
        Tracker.start(0, 0.5, max_evaluations=1, n_groups=2).update(buffer, 1, groups=RAMP % 2)


@pytest.mark.parametrize("jit", [False, True])
def test_a_monitor_under_another_alpha_is_right_after_one_step(jit):
    state = monitored(RAMP * np.float32([[1], [2]]), 0.4, room=2, patience=1)
    strict = monitor(lambda i: RAMP * (i + 1), 0.08, every=50, max_evaluations=4, patience=1)
    with warnings.catch_warnings(action="ignore"):
        found = report((jax.jit(strict.update) if jit else strict.update)(0, state, 1)[1])
    assert (found.best_limit, found.evaluations, found.should_stop) == (98, 2, True)


def test_infinite_means_leave_it_to_the_limits():
    rows = np.where(RAMP == 5, np.inf, RAMP * np.float32([[9], [1], [3]]))
    assert lal.select(rows, 0.3, by="mean").index == report(tracked(rows, 0.3, by="mean")).best_params == 1


def test_with_min_delta_a_tie_goes_to_a_mean_that_is_less_by_so_much():
    errors = np.arange(400) < np.array([[360], [200], [100], [98]])
    assert report(tracked(errors, by="quantile", min_delta=0.01)).best_params == 2


def test_an_untrained_model_with_the_least_quantile_is_pointed_out():
    margins = RNG(0).normal(0.85, 1, 5000)  # a fifth of them are errors
    with pytest.warns(lal.UsageWarning, match="clearly larger mean"):
        report(tracked(np.logaddexp(0, -np.outer([0.01, 0.5, 1.7], margins)), correction="tail_mean"))


@pytest.mark.slow
@pytest.mark.parametrize("hook", [tracked, monitored])
def test_float32_losses_in_64_bit_mode(hook):
    with jax.enable_x64():
        assert report(hook(RAMP * np.float32([[2], [1]]), jit=True)).best_limit == 95


@pytest.mark.slow
def test_groups_and_a_mask_on_an_explicit_mesh():
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("x",))):
        losses, groups, where = jax.device_put((RAMP[:64], np.arange(64) % 2, RAMP[:64] <= 18), jax.P("x"))
        tracker = Tracker.start(0, 0.2, max_evaluations=1, n_groups=2)
        assert report(
            jax.jit(Tracker.update)(tracker, losses, 1, groups=groups, where=where)
        ).best_limit.tolist() == [17, 18]
