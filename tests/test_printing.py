"""Every result prints in a few readable lines, and as a table."""

import inspect
import pickle
import xml.dom.minidom
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from tests.released.record import public_objects
from tests.tuning.toys import tuned

WEIGHTS = {"layer": np.full((40, 50), 0.123456, np.float32), "bias": np.float32([0.123456])}


@pytest.fixture(scope="module")
def results():
    released = pickle.loads((Path(__file__).parent / "released/format_1/results.pickle").read_bytes())
    key, x, online = jax.random.key(0), np.linspace(0, 1, 50), lal.online
    tracker = lal.training.Tracker.start(WEIGHTS, 0.5, max_evaluations=2).update(x, WEIGHTS)
    coins = lal.study(key, lambda rng, point: rng.random(2) < 0.5, [{"n": 1}], 3, compiled=False)
    return [
        *(result for result in released.values() if type(result).__module__.startswith("lal_jax")),
        *(tracker, lal.training.report(tracker), lal.select({"a<b": x, "c": x + 1}, 0.5)),
        *(lal.risk.Calibration(0, True, x), lal.risk.Certificate(x > 0.5, x), online.Alarms(x > 2, x, x)),
        *(lal.resampling.Comparison(*x[:4]), lal.resampling.ModelSet({"a": x[0] > 0}, {"a": x[0]})),
        lal.check_coverage(key, jax.random.bernoulli, 100, target=0.5, tolerance=0.01),
        lal.check_coverage(key, jax.random.bernoulli, 100, target=0.5, tolerance=0.01, two_sided=True),
        coins.check("value", target=0.5, tolerance=0.01),
        lal.study(key, lambda rng, point: {"a": {"b": rng.random()}}, [{"n": 1}], 3, compiled=False),
        tuned(),
        lal.least_squares.tune(key, x[:, None], np.sin(9 * x)),
        online.LimitSequence.start(0.1, beta=0.5, capacity=9),
        online.MeanSequence.start(0.1, upper=1),
        online.AdaptiveLimit.start(0.1),
        online.DriftDetector.start(key, 0.1, capacity=9),
        online.ChangeDetector.start(key, mean_time=9, capacity=9),
        online.RiskDetector.start(0.1, baseline=0.1, tolerance=0.1, upper=1),
    ]


@pytest.mark.slow
def test_every_result_prints_briefly_with_nothing_private_and_no_weights(results):
    classes = {thing for _, thing in public_objects() if inspect.isclass(thing)}
    assert classes - set(map(type, results)) == {lal.Static, lal.UsageWarning}
    for result in results:
        for text in (repr(result), str(result)):
            assert len(text.splitlines()) <= 14 and max(map(len, text.splitlines())) <= 125, text
            assert not any(raw in text for raw in ("Array", "dtype", " _", "(_", "0.1234")), text
        assert xml.dom.minidom.parseString(result._repr_html_()).getElementsByTagName("td")


def test_results_print_with_any_leaves(results):
    for result in (x for x in results if not isinstance(x, lal.Study | lal.Search)):  # those are no pytrees
        for leaf in (None, "text", jax.ShapeDtypeStruct((2,), np.float32), jax.P()):
            assert repr(jax.tree.map(lambda _, leaf=leaf: leaf, result)).startswith(type(result).__name__)
        stacked = jax.tree.map(lambda x: np.stack([x, x]), result)
        assert repr(stacked).startswith(type(result).__name__)


def test_what_is_printed():
    assert repr(lal.select([[2.0] * 9, [1.5] * 9], 0.5)) == "Selection(index=1, limit=1.5, limits=[2, 1.5])"
    assert "limit  100 values from 1 to 99, 1 infinite" in repr(lal.curve(np.arange(1, 100)))
    printed = []
    jax.eval_shape(lambda x: printed.append(repr(lal.curve(x))), jnp.ones(3))
    assert printed == ["Curve(limit=float32[4], alpha=float32[4])"]


def test_results_name_what_they_found():
    x = np.arange(20.0)
    assert "(17, 18, 19)" in repr(lal.risk.Certificate(x > 16, x))
    assert "first alarm's index  12" in repr(lal.online.Alarms(x > 11, x, x))
    tracker = lal.training.Tracker.start(0.0, 0.5, max_evaluations=5).update(x, 1.0)
    assert "nan" not in repr(lal.training.report(tracker)).lower()
