import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lal_jax as lal
from lal_jax import online
from lal_jax.online._drift import with_factor
from tests import needs

SimpleJumper = needs.optional("crepes.martingales").SimpleJumper

KEY = jax.random.key(0)


def log_martingale(p, **options):
    state = online.DriftDetector.start(KEY, 0.05, capacity=1, **options)
    return state._scan(state._bets(), jnp.asarray(p), jnp.ones(len(p), bool))[1][1]


def test_reference_values():
    p = [0.5, 0.1, 0.05, 0.2, 0.01, 0.9]
    assert np.exp(log_martingale(p, slopes=[-1, 0, 1])[-1]) == pytest.approx(1.175532636)
    assert np.exp(log_martingale(p)[-1]) == pytest.approx(1.137535696)
    for method, expected in (("shiryaev_roberts", 10.20992), ("cusum", 3.024)):
        evidence = jnp.array([-np.inf, 0])
        for x in (0.1, 0, 0.3, 0.6, 0.4):
            evidence = with_factor(method, evidence, np.log(1 + 2 * (x - 0.2)))
        assert np.exp(evidence[0]) == pytest.approx(expected)


@pytest.mark.slow
def test_p_values_follow_the_formula_and_the_martingale_equals_crepes():
    losses = np.random.default_rng(0).poisson(np.linspace(3, 6, 1000)).astype(np.float32)
    state = online.DriftDetector.start(KEY, 0.05, capacity=1000)
    p = np.asarray(state._p_values(losses, jnp.ones(1000, bool), None), float)
    above, equal = (
        np.tril(compare(losses, losses[:, None])).sum(axis=1) for compare in (np.greater, np.equal)
    )
    draws = (p * np.arange(1, 1001) - above) / equal
    assert draws.min() > -1e-4 and draws.max() < 1 + 1e-4 and stats.kstest(draws, "uniform").pvalue > 1e-3
    result = online.detect_drift(KEY, losses, 0.05)
    theirs = np.log(SimpleJumper().apply(p))
    np.testing.assert_allclose(result.log_evidence, theirs, atol=1e-4)
    np.testing.assert_array_equal(result.alarm, np.maximum.accumulate(theirs) >= np.log(20))


@pytest.mark.guarantee
@pytest.mark.parametrize("kind", ["continuous", "binary", "constant"])
def test_false_alarms_are_rare_over_all_time(kind):
    draws = np.random.default_rng(0).random((10_000, 300), np.float32)
    losses = {"continuous": draws, "binary": draws < 0.1, "constant": 0 * draws}[kind]
    assert (
        300 < online.detect_drift(KEY, losses, 0.1).alarm[:, -1].sum() <= stats.binom.ppf(0.999, 10_000, 0.1)
    )


@pytest.mark.guarantee
@pytest.mark.parametrize("method", ["shiryaev_roberts", "cusum"])
def test_restarted_detectors_keep_their_weaker_promise(method):
    losses = np.random.default_rng(0).integers(0, 5, (10_000, 300))
    raised = online.detect_change(KEY, losses, mean_time=1000, method=method).alarm.sum(axis=0)
    assert (raised <= stats.binom.ppf(0.9999, 10_000, np.arange(1, 301) / 1000)).all() and raised[-1] > 0


@pytest.mark.slow
def test_after_a_quiet_spell_the_restarted_detector_is_quicker():
    losses = np.random.default_rng(0).normal(size=(9, 21_000)) + (np.arange(21_000) >= 20_000)
    results = online.detect_change(KEY, losses, mean_time=1e7), online.detect_drift(KEY, losses, 0.01)
    quick, slow = (np.median(np.argmax(result.alarm, axis=1)) - 20_000 for result in results)
    assert 0 < 2 * quick < slow


@pytest.mark.guarantee
def test_a_rise_within_the_tolerance_raises_no_alarm_and_a_larger_one_does():
    rng = np.random.default_rng(0)
    before, draws = rng.random((10_000, 1000)) < 0.1, rng.random((10_000, 500))

    @jax.jit
    @jax.vmap
    def raised(baseline, losses):
        return online.detect_risk(losses, 0.1, baseline=baseline, tolerance=0.05, upper=1).alarm[-1]

    known = online.detect_risk(draws < 0.15, 0.1, baseline=0.1, tolerance=0.5, relative=True, upper=1)
    for count in (raised(before, draws < 0.15).sum(), known.alarm[:, -1].sum()):
        assert 0 < count <= stats.binom.ppf(0.999, 10_000, 0.1)
    assert raised(before, draws < 0.3).mean() > 0.99


@pytest.mark.slow
def test_the_risk_alarm_is_the_lower_sequence_passing_the_baseline():
    rng = np.random.default_rng(0)
    before, losses = rng.beta(1, 9, 300), np.r_[rng.beta(3, 7, 300), np.zeros(900)]
    allowed = lal.mean_limit(before, 0.05, upper=1) + 0.05
    lowest = 1 - online.mean_sequence(1 - losses, 0.05, upper=1, method="drifting")
    result = online.detect_risk(losses, 0.1, baseline=before, tolerance=0.05, upper=1)
    np.testing.assert_array_equal(result.alarm, np.maximum.accumulate(lowest) > allowed)
    assert result.alarm[-1] and result.log_evidence[-1] < 0


def test_wrong_settings():
    with pytest.warns(lal.UsageWarning, match="No alarm can be raised"):
        online.RiskDetector.start(0.1, baseline=0.9, tolerance=0.2, upper=1)
    with pytest.raises(ValueError, match="mean number of losses"):
        online.detect_change(KEY, [1.0, 2.0], mean_time=0.05)
    with pytest.raises(ValueError, match="slopes"):
        online.detect_drift(KEY, [1.0, 2.0], 0.1, slopes=[0, 2])
    result = jax.jit(lambda alpha: online.detect_drift(KEY, jnp.arange(99.0), alpha))(5.0)
    assert np.isnan(result.log_evidence).all() and not result.alarm.any()
