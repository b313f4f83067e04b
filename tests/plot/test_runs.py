import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import lal_jax as lal


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_sweep_sorts_its_points_and_marks_the_gaps():
    ax = lal.plot.sweep([10.0, 0.1, 1.0], [[3, np.nan], [1, 4], [2, np.inf]], beta=[0.9, 0.99])
    assert ax.lines[0].get_xydata().tolist() == [[0.1, 1], [1, 2], [10, 3]]
    assert legend(ax) == [r"$\beta$ = 0.9", r"$\beta$ = 0.99", "infinite", "NaN"]
    assert ax.get_xscale() == "log" and lal.plot.sweep([0, 1], [1, 2]).get_xscale() == "linear"
    with pytest.raises(ValueError, match="one row for each"):
        lal.plot.sweep([1, 2, 3], np.ones((2, 3)))


@pytest.mark.slow
def test_coverage_draws_observed_against_nominal():
    target = np.array([0.9, 0.5])
    check = lal.check_coverage(
        jax.random.key(0), lambda k: jax.random.uniform(k) < target, 400, target=target
    )
    ax = plt.subplots()[1]
    assert lal.plot.coverage(check, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[target, check.coverage][::-1], rtol=1e-6)


@pytest.mark.slow
def test_history_stops_at_the_last_evaluation_and_marks_the_best():
    monitor = lal.training.monitor(lambda w: w * jnp.ones(99), 0.1, every=1, max_evaluations=5)
    state = monitor.init(jnp.ones(()))
    for w in jnp.array([3.0, 1.0, 2.0]):
        state = monitor.update(w, state, w)[1]
    line, best = lal.plot.history(lal.training.report(state)).lines
    assert line.get_xydata().tolist() == [[1, 3], [2, 1], [3, 2]] and best.get_xydata().tolist() == [[2, 1]]


SCORE = "score: mean loss of the picking half"


def watched(means, alpha=0.1):
    tracker = lal.watch(0.0, alpha)
    for mean in means:
        tracker = tracker.update(np.full(40, mean), 0.0)
    return tracker


@pytest.mark.parametrize("read", [lambda tracker: tracker, lal.training.report])
def test_history_shows_the_scores_that_chose_the_best(read):
    tracker, pairs = lal.watch(0.0, 0.1), np.arange(100) // 2  # each half gets one of every pair
    for usual, rare in [(3, 4), (1, 6), (2, 9)]:
        tracker = tracker.update(np.where(pairs < 10, rare, usual), 0.0)
    ax = lal.plot.history(read(tracker))
    limits, scores, star, _ = ax.lines
    assert limits.get_ydata().tolist() == [4, 6, 9] and star.get_xydata().tolist() == [[2, 6]]
    np.testing.assert_allclose(scores.get_xydata(), [[1, 3.2], [2, 2], [3, 3.4]], rtol=1e-6)
    assert legend(ax) == ["limit", SCORE, "pick: limit 6"] and ax.get_ylabel() == "loss"


@pytest.mark.filterwarnings("ignore:No limit is finite")
def test_history_of_scores_with_gaps_and_no_finite_limit():
    ax = lal.plot.history(watched([2, 1, np.nan], alpha=0.01))
    assert legend(ax) == ["limit", "infinite", "NaN", SCORE, "pick: no finite limit"]


def test_history_takes_any_tracker_of_one_run():
    tracker = lal.training.Tracker.start(0.0, 0.1, max_evaluations=1).update(np.ones(40), 0.0)
    assert legend(lal.plot.history(tracker)) == ["limit", "pick: limit 1"]
    with pytest.raises(TypeError, match="single run"):
        lal.plot.history(jax.tree.map(lambda x: jnp.stack([x, x]), watched([1])))
