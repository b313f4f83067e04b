"""`lal.watch`: its score, what may steer, and how it is stored."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import lal_jax as lal
from lal_jax.training import Tracker, latest, report
from tests.reference import binomial_room

N, RNG = 60, np.random.default_rng
ROWS = np.float32(RNG(0).exponential(size=(6, N)) * np.array([[9], [3], [1], [4], [5], [6]]))
GROUPS = np.arange(N) // 2 % 2
HALF_HOLDS_NAN = "ignore:Some losses are NaN in the half that gives the limit"


@pytest.fixture(scope="module")
def picks():
    """The picking half, found from outside: the examples that move the score."""
    moves = jax.vmap(lambda losses: lal.watch(0, 0.2).update(losses, 0).score)(jnp.eye(N))
    assert np.count_nonzero(moves) == N // 2
    return np.asarray(moves) > 0


def decisions(tracker):
    return tracker.score, tracker.best_state, tracker.should_stop


def looped(tracker, rows, **options):
    seen = []
    for index, losses in enumerate(rows):
        tracker = tracker.update(losses, index, **options)
        seen.append(decisions(tracker))
    return tracker, tuple(map(np.array, zip(*seen, strict=True)))


@jax.jit
def scanned(tracker, rows, **options):
    def evaluate(tracker, row):
        tracker = tracker.update(*row, **options)
        return tracker, decisions(tracker)

    return jax.lax.scan(evaluate, tracker, (rows, jnp.arange(len(rows))))


def assert_equal(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


@pytest.mark.parametrize("run", [looped, scanned])
def test_one_half_scores_and_the_other_gives_the_limit(run, picks):
    tracker, (scores, kept, stops) = run(lal.watch(-1, 0.2, patience=3), ROWS)
    np.testing.assert_allclose(scores, ROWS[:, picks].mean(axis=1), rtol=1e-5)
    assert (kept.tolist(), stops.tolist()) == ([0, 1, 2, 2, 2, 2], [False] * 5 + [True])
    limits = np.sort(ROWS[:, ~picks])[:, 24]  # the rank is ceil(0.8 * 31)
    assert latest(tracker) == {
        **{"step": 6, "limit": limits[5], "score": scores[5], "evaluations": 6, "should_stop": 1},
        **{"best_step": 3, "best_limit": limits[2], "best_score": scores[2]},
    }


@pytest.mark.parametrize("run", [looped, scanned])
def test_the_score_is_the_worst_group_among_the_examples_in_use(run, picks):
    where = np.arange(N) >= 7
    rows = np.where(where, ROWS, np.nan)
    scores = run(lal.watch(-1, 0.4, n_groups=2), rows, where=where, groups=GROUPS)[1][0]
    means = [ROWS[:, picks & where & (group == GROUPS)].mean(axis=1) for group in (0, 1)]
    np.testing.assert_allclose(scores, np.max(means, axis=0), rtol=1e-5)


def test_a_buffer_is_scored_like_its_losses(picks):
    buffer = lal.LossBuffer.empty(99).update(ROWS[0, :25]).update(ROWS[0, 25:])
    for update in (Tracker.update, jax.jit(Tracker.update)):
        assert update(lal.watch(0, 0.2), buffer, 1).score == pytest.approx(ROWS[0, picks].mean(), rel=1e-5)


def test_a_nan_that_a_compiled_buffer_holds_in_the_other_half_leaves_the_score(picks):
    @jax.jit
    def score(losses):
        return lal.watch(0, 0.2).update(lal.LossBuffer.empty(99).update(losses), 1).score

    assert score(np.where(picks, ROWS[0], np.nan)) == score(ROWS[0])


@pytest.mark.filterwarnings(HALF_HOLDS_NAN)
@pytest.mark.parametrize("run", [looped, scanned])
@pytest.mark.parametrize("groups", [None, GROUPS], ids=["pooled", "groups"])
def test_the_half_that_gives_the_limit_decides_nothing(run, groups, picks):
    start = lal.watch(-1, 0.4, patience=2, n_groups=None if groups is None else 2)
    tied_then_infinite = np.float32([ROWS[0] + np.inf, ROWS[1] + np.inf, *ROWS[[1, 1, 2, 2]]])
    mixed = RNG(1).choice([np.nan, np.inf, -np.inf, 0, 1e30], ROWS.shape)
    for rows in (ROWS, tied_then_infinite):
        expected = run(start, rows, groups=groups)[1]
        for other in (np.nan, np.inf, -np.inf, 0, -ROWS, mixed):
            edited = np.float32(np.where(picks, rows, other))
            assert_equal(run(start, edited, groups=groups)[1], expected)


def test_the_score_before_an_evaluation_and_of_bad_losses():
    start = lal.watch(-1, 0.2)
    assert start.score == latest(start)["score"] == latest(start)["best_score"] == np.inf
    diverged = start.update(ROWS[0] * np.nan, 0)
    assert np.isnan(diverged.score) and latest(diverged)["best_score"] == np.inf
    assert start.update(ROWS[0] + np.inf, 0).score == np.inf


def test_valid_losses_do_not_trip_debug_nans():
    with jax.debug_nans(True):
        assert latest(lal.watch(0, 0.2).update(np.ones(N), 1))["score"] == 1


def test_a_batch_of_runs_has_a_score_each(picks):
    trackers = jax.vmap(lambda rows: scanned(lal.watch(-1, 0.2), rows)[0])(np.stack([ROWS, ROWS[::-1]]))
    np.testing.assert_allclose(trackers.score, ROWS[[5, 0]][:, picks].mean(axis=1), rtol=1e-5)
    assert report(trackers).best_params.tolist() == [2, 3]


def test_room_changes_no_result_and_can_be_added():
    whole = looped(lal.watch(-1, 0.2, max_evaluations=6), ROWS)[0]
    assert report(whole).best_limit == report(looped(lal.watch(-1, 0.2), ROWS)[0]).best_limit
    full, (scores, _, _) = scanned(lal.watch(-1, 0.2, max_evaluations=2), ROWS)
    assert full.score == scores[1] and full.should_stop  # the later ones were left out
    longer = full.resumed(max_evaluations=6)
    assert longer.score == scores[1] and not longer.should_stop
    for index in range(2, 6):
        longer = longer.update(ROWS[index], index)
    np.testing.assert_allclose(longer.scores, whole.scores, rtol=1e-5)
    assert_equal(report(longer), report(whole))


def through_orbax(tracker, target, folder):
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "state", tracker)
        saver.wait_until_finished()
        return saver.restore(folder / "state", target)


def through_flax(tracker, target, folder):
    stored = serialization.to_bytes(tracker)
    return (
        serialization.msgpack_restore(stored) if target is None else serialization.from_bytes(target, stored)
    )


def through_pickle(tracker, target, folder):
    return pickle.loads(pickle.dumps(tracker))


@pytest.mark.parametrize("has_target", [True, False])
@pytest.mark.parametrize("through", [through_orbax, through_flax, through_pickle])
def test_a_stored_tracker_keeps_its_scores(through, has_target, tmp_path):
    start = lal.watch(-1, 0.2)
    tracker = looped(start, ROWS[:4])[0]
    restored = through(tracker, start if has_target else None, tmp_path)
    assert latest(restored) == latest(tracker)
    assert_equal(report(restored), report(tracker))
    assert_equal(report(restored)._scores, tracker.scores)
    if has_target:
        assert latest(restored.update(ROWS[4], 4)) == latest(tracker.update(ROWS[4], 4))


def test_the_best_state_may_stay_on_the_host_and_a_key_changes_the_halves(picks):
    tracker = lal.watch(jnp.zeros(2), 0.2, on_host=True, key=jax.random.key(1)).update(ROWS[0], jnp.ones(2))
    assert isinstance(tracker.best_state, np.ndarray)
    assert tracker.score != pytest.approx(ROWS[0, picks].mean())


def test_other_trackers_store_no_scores():
    tracker = Tracker.start(0, 0.2, max_evaluations=2, by="mean", correction="split").update(ROWS[0], 1)
    with pytest.raises(AttributeError, match=r"stores no scores.*lal\.watch"):
        _ = tracker.score
    assert set(serialization.to_state_dict(tracker)) == {"history", "best_state", "settings"}
    assert set(latest(tracker)) == {"step", "limit", "evaluations", "best_step", "best_limit", "should_stop"}


def test_messages_advise_only_what_watch_accepts():
    with pytest.raises(ValueError, match="takes no score"):
        lal.watch(0, 0.2).update(ROWS[0], 1, score=0.5)
    with pytest.warns(lal.UsageWarning, match="needs n >= 18") as caught:
        lal.watch(0, 0.1, max_evaluations=1).update(ROWS[0, :10], 1)
    assert "correction=" not in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.guarantee
def test_coverage_holds_when_the_score_lowers_the_rate():
    """Each step jumps at random, by the rate. The jump is undone unless a signal fell.

    A state is a loss for each held-out example, and one for a fresh example, so it is easy to overfit.
    """
    n, runs, alpha = 38, 10_000, 0.2  # 19 examples give the limit, so the coverage is exactly 16 / 20
    optimizer = optax.chain(optax.sgd(1.0), optax.contrib.reduce_on_plateau(factor=0.7, patience=3))

    def run(key, signal_of):
        def epoch(carry, jump):
            w, lowest, state, tracker = carry
            updates, state = optimizer.update(jump, state, w, value=tracker.score)
            tried = optax.apply_updates(w, updates)
            tracker = tracker.update(tried[:n], tried)
            signal = signal_of(tracker)
            w = jnp.where(signal < lowest, tried, w)
            return (w, jnp.minimum(signal, lowest), state, tracker), None

        w = jnp.zeros(n + 1)
        start = w, jnp.inf, optimizer.init(w), lal.watch(w, alpha, patience=None, max_evaluations=30)
        *_, state, tracker = jax.lax.scan(epoch, start, jax.random.normal(key, (30, n + 1)))[0]
        best = report(tracker)
        return best.best_params[n] <= best.best_limit, state[1].scale < 1

    def latest_limit(tracker):
        return tracker.history.limits[tracker.history.evaluations - 1]

    def simulate(signal_of):
        keys = jax.random.split(jax.random.key(0), runs)
        return np.mean(jax.jit(jax.vmap(lambda key: run(key, signal_of)))(keys), axis=1)

    coverage, share_lowered = simulate(lambda tracker: tracker.score)
    assert share_lowered > 0.5
    assert abs(coverage - 0.8) <= binomial_room(0.8, runs)
    assert simulate(latest_limit)[0] < 0.8 - binomial_room(0.8, runs)  # so the test can fail


@pytest.mark.slow
def test_it_keeps_a_good_classifier_where_the_default_tracker_keeps_a_barely_trained_one():
    rng, scales = RNG(0), np.geomspace(3, 0.3, 20)
    truth = 1.3 * rng.normal(size=20) / scales

    def draw(n):
        x = rng.normal(size=(n, 20)) * scales
        return x, np.where(x @ truth + rng.logistic(size=n) > 0, 1, -1)

    def losses(w, x, y):
        return jnp.logaddexp(0, -y * (x @ w))

    training, held_out, (x, y) = draw(2000), draw(2000), draw(50_000)
    step = jax.jit(lambda w: w - 0.5 * jax.grad(lambda w: losses(w, *training).mean())(w))

    def error_of_kept(tracker):
        w = tracker.best_state
        while not tracker.should_stop:
            w = step(w)
            tracker = tracker.update(losses(w, *held_out), w)
        return np.mean(y * (x @ np.asarray(tracker.best_state)) < 0)

    least_possible = np.mean(y * (x @ truth) < 0)
    assert error_of_kept(Tracker.start(jnp.zeros(20), 0.05, max_evaluations=50, patience=5)) > 0.25
    assert error_of_kept(lal.watch(jnp.zeros(20), 0.05)) < least_possible + 0.015
