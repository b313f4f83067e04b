import jax
import numpy as np
import pytest

import lal_jax as lal


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_a_stream_shows_its_misses_and_its_infinite_limits():
    ax = lal.plot.stream([1, 5, 2, 9], [np.inf, 4, 2, 3])
    assert lines(ax)["miss: 50.0%"].get_xdata().tolist() == [2, 4]
    assert "limit is infinite" in ax.get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="one stream"):
        lal.plot.stream([1, 2], [1, 2, 3])


def test_the_evidence_marks_the_first_alarm():
    alarms = lal.online.detect_drift(jax.random.key(0), np.arange(60), 0.01)
    first = int(np.argmax(alarms.alarm)) + 1
    assert 2 <= lines(lal.plot.evidence(alarms))[f"alarm at {first}"].get_ydata()[0] < 2.2
    assert "evidence: no alarm" in lines(lal.plot.evidence(jax.tree.map(lambda x: x[:5], alarms)))
