"""Run as a script, this is a search to be killed."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import lal_jax as lal
from lal_jax._runs.storage import _identity
from lal_jax.tuning import _cohort, _snapshots
from tests.parallel.test_sweep import mesh_of
from tests.tuning.toys import GRID, batches, init, losses, step, summary, tuned


@pytest.fixture
def work(monkeypatch):
    """The number of points times the steps of each stack that is trained."""
    done, train = [], _cohort.CompiledCohort.train

    def counted(cohort, stack, **options):
        done.append(len(cohort.members) * (stack.stop - stack.start))
        return train(cohort, stack, **options)

    monkeypatch.setattr(_cohort.CompiledCohort, "train", counted)
    return done


@pytest.mark.slow
@pytest.mark.parametrize(("count", "left"), [(7, 640 - 16 * 7), (20, 320), (50, 200), (159, 1)])
def test_batches_that_end_early_lose_no_work(count, left, tmp_path, work):
    expected = summary(tuned())
    with pytest.raises(ValueError, match=f"ended after {count} of"):
        tuned(source=batches(count), checkpoint=tmp_path)
    work.clear()
    assert (summary(tuned(checkpoint=tmp_path, mesh=mesh_of(1))), sum(work)) == (expected, left)
    assert {path.name.split("-")[1] for path in tmp_path.glob("*.npz")} == {"20", "80", "160"}
    assert (summary(tuned(checkpoint=tmp_path)), sum(work)) == (expected, left)


@pytest.mark.slow
def test_a_finished_search_takes_more_points_and_equals_a_fresh_one(tmp_path, work):
    larger = lal.grid(rate=[0.001, 0.003, 0.01, 0.02, 0.03, 0.1], decay=[0.0, 0.1, 0.3, 1.0])
    first, fresh = tuned(checkpoint=tmp_path), tuned(larger)
    before = np.zeros(24, int)
    before[np.isin(larger["rate"], GRID["rate"])] = first.steps
    work.clear()
    assert summary(tuned(larger, checkpoint=tmp_path)) == summary(fresh)
    assert sum(work) == np.maximum(fresh.steps - before, 0).sum()
    assert summary(tuned(checkpoint=tmp_path)) == summary(first)


@pytest.mark.slow
def test_a_torn_file_is_trained_again(tmp_path):
    expected = summary(tuned(checkpoint=tmp_path))
    for pattern in ("piece-20-*", "piece-160-*"):
        path = next(tmp_path.glob(pattern))
        path.write_bytes(path.read_bytes()[:500])
        assert summary(tuned(checkpoint=tmp_path)) == expected


@pytest.mark.slow
def test_another_search_is_refused_or_told(tmp_path, monkeypatch):
    best = tuned(checkpoint=tmp_path)
    changed = {"functions": (init, step, lambda p, s: losses(p, s) / 2)}
    for options, named in [
        (changed, "the function"),
        ({"n_steps": 200}, "n_steps"),
        ({"rungs": {9: 3}}, "the rungs"),
    ]:
        with pytest.raises(ValueError, match=f"differs in {named}"):
            tuned(checkpoint=tmp_path, **options)
    with pytest.warns(lal.UsageWarning, match="first 20 batches differ"):
        tuned(source=((x, y + 1) for x, y in batches()), checkpoint=tmp_path)
    monkeypatch.setattr(_identity, "_version", lambda name: "99")
    with pytest.warns(lal.UsageWarning, match="Other versions"):
        assert tuned(checkpoint=tmp_path, **changed).limit == best.limit / 2


@pytest.mark.slow
def test_a_killed_search_resumes_between_rungs(tmp_path, work):
    command = [sys.executable, "-m", "tests.tuning.test_resuming", tmp_path]
    assert subprocess.run([*command, "150"]).returncode == -signal.SIGKILL
    assert json.dumps(summary(tuned(checkpoint=tmp_path))) == json.dumps(summary(tuned()))
    assert sum(work) == 640 + 160 - 112


if __name__ == "__main__":

    def fatal():
        yield from batches(int(sys.argv[2]))
        os.kill(os.getpid(), signal.SIGKILL)

    _snapshots.Snapshots.is_due = lambda self: True
    tuned(source=fatal(), checkpoint=sys.argv[1])
