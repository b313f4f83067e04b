"""Drift in the spread and in the tail is found, and clean streams raise few alarms."""

import jax
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import online

KEY = jax.random.key(0)


def streams(count, after, before=lambda rng, shape: rng.normal(size=shape), length=1000):
    rng = np.random.default_rng(0)
    return np.concatenate([before(rng, (count, 1000)), after(rng, (count, length))], axis=1)


def errors(rate):
    return lambda rng, shape: rng.random(shape) < rate


@pytest.mark.slow
@pytest.mark.parametrize(
    "after",
    [
        lambda rng, shape: 5 * rng.normal(size=shape),
        lambda rng, shape: 0.2 * rng.normal(size=shape),
        lambda rng, shape: rng.normal(size=shape) + 10 * (rng.random(shape) < 0.05),
        lambda rng, shape: rng.normal(size=shape) + 0.5,
    ],
    ids=["wider", "narrower", "tail", "shift"],
)
def test_a_change_is_found(after):
    assert online.detect_drift(KEY, streams(20, after), 0.01, bets="all").alarm[:, -1].sum() >= 19


@pytest.mark.exhaustive
def test_rare_errors_that_grow_are_found():
    losses = streams(200, errors(0.05), errors(0.01), 5000)
    assert online.detect_drift(KEY, losses, 0.01, bets="all").alarm[:, -1].mean() >= 0.75
    assert online.detect_change(KEY, losses, mean_time=10**5, bets="all").alarm[:, -1].mean() >= 0.75


@pytest.mark.guarantee
@pytest.mark.parametrize(
    "draw", [lambda rng, shape: rng.normal(size=shape), errors(0.01)], ids=["normal", "tied"]
)
def test_false_alarms_stay_under_alpha(draw):
    losses, most = streams(1000, draw, draw), 0.1 + 3 * (0.1 * 0.9 / 1000) ** 0.5
    assert online.detect_drift(KEY, losses, 0.1, bets="all").alarm[:, -1].mean() < most
    for method in ("shiryaev_roberts", "cusum"):
        alarms = online.detect_change(KEY, losses, mean_time=20_000, method=method, bets="all")
        assert alarms.alarm[:, -1].mean() < most


def literal_factors(p):
    location = [1 + e * (p - 0.5) for e in (-1, -0.5, 0.5, 1)]
    spread = [1 + e * (6 * (p - 0.5) ** 2 - 0.5) for e in (-0.9, -0.4, 0.5, 1.5)]
    tail = [np.where(p < t, k, (1 - k * t) / (1 - t)) for t in (0.01, 0.03, 0.1) for k in (2, 4)]
    return np.array(location + spread + tail)


def test_the_evidence_is_the_average_over_bets_and_starts_and_every_bet_is_fair():
    from lal_jax.online import _bets

    fine = (np.arange(10_000) + 0.5) / 10_000
    np.testing.assert_allclose(
        np.exp(jax.vmap(_bets.log_factors)(fine)).mean(axis=0, dtype=float), 1, rtol=1e-6
    )
    p, starts = np.random.default_rng(0).random(30) ** 3, np.arange(1, 31)
    weights = np.log(2) * (1 / np.log(starts + 1) - 1 / np.log(starts + 2))
    since = np.cumprod(literal_factors(p)[:, ::-1], axis=1)[:, ::-1]
    expected = {
        "martingale": (since @ weights).mean() + 1 - weights.sum(),
        "shiryaev_roberts": since.sum(axis=1).mean(),
        "cusum": since.max(axis=1).mean(),
    }
    for method, evidence in expected.items():

        def step(wealth, item, method=method):
            return _bets.after_step(method, wealth, *item)

        found = jax.lax.scan(step, np.full(14, -np.inf, "f"), (np.float32(p), np.float32(starts)))[1][-1]
        assert float(found) == pytest.approx(np.log(evidence), rel=1e-5)


@pytest.mark.slow
def test_a_state_follows_the_whole_stream_and_ignored_options_say_so():
    losses = streams(1, lambda rng, shape: 5 * rng.normal(size=shape))[0]
    state = online.DriftDetector.start(KEY, 0.01, capacity=2000, bets="all")
    for batch in losses.reshape(2, -1):
        state = state.update(batch)
    expected = online.detect_drift(KEY, losses, 0.01, bets="all").log_evidence[-1]
    assert state.alarm and float(state.log_evidence) == pytest.approx(float(expected), rel=1e-5)
    with pytest.warns(lal.UsageWarning, match="no effect"):
        online.DriftDetector.start(KEY, 0.01, capacity=9, bets="all", jump=0.1)
