"""Under "split", the half that gives the limit decides nothing."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal

KEY, N, ROWS = jax.random.key(3), 40, 6
LOSSES = np.random.default_rng(0).exponential(size=(ROWS, N)).astype(np.float32)
RULES = st.sampled_from(["limit", "quantile", "mean"])
ANY_LOSS = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1e30, -5.0])


@pytest.fixture(scope="module")
def gives_the_limit():
    """Found from outside: the examples whose loss can be the limit."""
    spikes = list(np.eye(N, dtype=np.float32))
    half = np.asarray(lal.select(spikes, 1 / 21, correction="split", key=KEY).limits) == 1
    assert half.sum() == N // 2
    return half


@st.composite
def edits(draw):
    places = st.tuples(st.integers(0, ROWS - 1), st.integers(0, N - 1), ANY_LOSS)
    edited = LOSSES.copy()
    for row, column, value in draw(st.lists(places, min_size=1, max_size=30)):
        edited[row, column] = value
    if draw(st.booleans()):
        edited[:] = draw(ANY_LOSS)
    return edited


def assert_decides_alike(decide, edited, half):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lal.UsageWarning)
        np.testing.assert_equal(decide(np.where(half, edited, LOSSES)), decide(LOSSES))


@settings(max_examples=40)
@given(edits(), RULES, st.booleans(), st.sampled_from([0.3, 0.01]))
def test_the_pick_of_select(gives_the_limit, edited, by, grouped, alpha):
    options = {"correction": "split", "key": KEY, "by": by, "groups": np.arange(N) // 20 if grouped else None}
    assert_decides_alike(lambda x: int(lal.select(x, alpha, **options).index), edited, gives_the_limit)


@settings(max_examples=15)
@given(edits(), RULES)
def test_the_best_step_and_the_stop_of_a_tracker(gives_the_limit, edited, by):
    def decide(losses):
        options = {"max_evaluations": ROWS, "patience": 2, "correction": "split", "key": KEY, "by": by}
        tracker, seen = lal.training.Tracker.start(0.0, 0.2, **options), []
        for row in losses:
            tracker = tracker.update(row, 0.0)
            seen.append((int(tracker.history.best_index), bool(tracker.should_stop)))
        return seen

    assert_decides_alike(decide, edited, gives_the_limit)


@jax.jit
def monitored(losses):
    options = {"every": 1, "max_evaluations": ROWS, "patience": 2, "correction": "split", "key": KEY}
    monitor = lal.training.monitor(lambda _, row: row, 0.2, **options)

    def step(state, row):
        state = optax.chain(monitor).update(0.0, state, 0.0, held_out=row)[1]
        report = lal.training.report(state)
        return state, (report.best_step, report.should_stop)

    return jax.lax.scan(step, optax.chain(monitor).init(jnp.zeros(())), losses)[1]


@settings(max_examples=20)
@given(edits())
def test_the_best_step_and_the_stop_of_a_jitted_monitor(gives_the_limit, edited):
    assert_decides_alike(lambda x: jax.device_get(monitored(x)), edited, gives_the_limit)


@pytest.mark.slow
@pytest.mark.guarantee
@settings(max_examples=8)
@given(edits(), RULES)
@example(np.full_like(LOSSES, np.nan), "quantile")
def test_the_rungs_and_the_winner_of_tune(gives_the_limit, edited, by):
    def decide(losses):
        best = lal.tune(
            lambda point: jnp.zeros(()),
            lambda point, state, batch: state + 1,
            lambda point, state: jnp.asarray(losses)[point["row"]] + 0 * state,
            {"row": np.arange(ROWS)},
            lambda step: step,
            0.2,
            n_steps=4,
            rungs={1: 4, 2: 3},
            key=KEY,
            by=by,
            progress=False,
        )
        return best.index, best.steps, best.outcomes, best.scores

    assert_decides_alike(decide, edited, gives_the_limit)


def test_a_nan_there_counts_as_infinite_and_is_told(gives_the_limit):
    losses = LOSSES.copy()
    losses[:, np.flatnonzero(gives_the_limit)[0]] = np.nan
    with pytest.warns(lal.UsageWarning, match="count as infinite"):
        found = lal.select(losses, 0.2, correction="split", key=KEY)
    rest = np.sort(np.nan_to_num(losses[:, gives_the_limit], nan=np.inf))
    np.testing.assert_array_equal(found.limits, rest[:, 16])  # ceil(0.8 * 21) = 17


def test_a_diverged_candidate_is_ruled_out_without_a_warning():
    losses = np.concatenate([np.full((1, N), np.nan, np.float32), LOSSES])
    found = lal.select(losses, 0.2, correction="split", key=KEY)
    assert np.isnan(found.limits[0]) and found.index > 0


def test_equal_models_that_sometimes_give_nan_keep_their_coverage():
    def misses(key):
        draws, gaps = jax.random.uniform(key, (2, 100, 39))
        losses = jnp.where(gaps < 0.08, jnp.nan, draws)
        best = lal.select(list(losses[:, :38]), 0.05, correction="split", key=KEY)
        future = losses[best.index, 38]
        return jnp.where(jnp.isnan(future), jnp.inf, future) > best.limit

    runs = 4000
    count = int(jax.jit(jax.vmap(misses))(jax.random.split(jax.random.key(0), runs)).sum())
    assert count <= stats.binom.ppf(0.999, runs, 0.05)
