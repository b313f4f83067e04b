"""Run as a script, this is a sweep to be killed."""

import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax._runs import storage
from lal_jax._runs.storage import _identity
from tests.parallel.test_sweep import mesh_of

KEY, X = jax.random.key(0), np.linspace(0, 1, 20, dtype=np.float32)
GRID = {"rate": np.linspace(0, 1, 12, dtype=np.float32), "kind": ["sin", "cos"] * 6}


def model(point, x):
    y = getattr(jnp, point["kind"])(point["rate"] * x)
    grads = jax.grad(lambda w: jax.nn.relu(w * y).sum())(point["rate"])
    return {
        "limit": lal.limit(y, 0.2),
        "half": grads.astype(jnp.bfloat16),
        "key": jax.random.fold_in(KEY, y.argmax()),
    }


def swept(folder, fn=model, grid=GRID, x=X, devices=1, batch_size=2):
    results = lal.sweep(fn, grid, x, batch_size=batch_size, mesh=mesh_of(devices), checkpoint=folder)
    return [results["limit"].tolist(), results["half"].tolist(), jax.random.key_data(results["key"]).tolist()]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def written(monkeypatch):
    names, write = [], storage.Store.write
    monkeypatch.setattr(
        storage.Store,
        "write",
        lambda self, name, *a, **k: names.append(name) or write(self, name, *a, **k),
    )
    return names


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(("devices", "batch_size"), [(1, 2), (4, 1)])
def test_a_rerun_does_only_what_is_torn_or_missing(devices, batch_size, tmp_path, written):
    expected = swept(None)
    assert swept(tmp_path) == expected
    pieces = sorted(tmp_path.glob("*.npz"))
    assert len(pieces) == 6
    pieces[0].unlink()
    pieces[2].write_bytes(pieces[2].read_bytes()[:300])
    flipped = bytearray(pieces[4].read_bytes())
    flipped[flipped.index(np.float32(expected[0][5]).tobytes())] ^= 1
    pieces[4].write_bytes(flipped)
    written.clear()
    assert swept(tmp_path, devices=devices, batch_size=batch_size) == expected
    assert sorted(written) == [piece.name for piece in pieces[::2]]


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("keep", [False, True])
def test_monte_carlo_and_coverage_resume(keep, tmp_path, written):
    def results(folder, key=KEY):
        options = {"batch_size": 100, "mesh": mesh_of(1)}
        estimate = lal.monte_carlo(
            key, jax.random.normal, 950, keep=keep, checkpoint=folder and folder / "a", **options
        )
        return estimate, lal.check_coverage(
            key, jax.random.bernoulli, 950, target=0.5, checkpoint=folder and folder / "b", **options
        )

    results(tmp_path)
    for path in tmp_path.glob("*/piece-0-285-*"):
        path.unlink()
    written.clear()
    jax.tree.map(np.testing.assert_array_equal, results(tmp_path), results(None))
    assert written == ["piece-0-285-380.npz"] * 2
    with pytest.raises(ValueError, match="differs in key"):
        results(tmp_path, jax.random.key(1))


def scaled_by(factor):
    return lambda point, x: model(point, x * factor)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"grid": GRID | {"rate": GRID["rate"][::-1]}}, r"grid\['rate'\]"),
        ({"grid": GRID | {"kind": ["cos", "sin"] * 6}}, r"grid\['kind'\]"),
        ({"x": X + 1}, r"shared\[0\]"),
        ({"fn": lambda point, x: model(point, x / X)}, "the function\\."),
        ({"fn": scaled_by(X + 1)}, "the arrays that the function closes over"),
    ],
)
def test_another_run_is_refused_with_what_differs(change, named, tmp_path):
    swept(tmp_path, scaled_by(X))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"differs in {named}"):
        swept(tmp_path, **{"fn": scaled_by(X)} | change)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_lost_manifest_is_restored_only_by_the_same_run(tmp_path, written):
    expected = swept(tmp_path)
    (tmp_path / "lal_jax.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        swept(tmp_path, x=X + 1)
    written.clear()
    assert (swept(tmp_path), written) == (expected, ["lal_jax.json"])
    (tmp_path / "lal_jax.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="format 2"):
        swept(tmp_path)


@pytest.mark.slow
def test_after_an_upgrade_the_function_is_checked_by_its_results(tmp_path, monkeypatch):
    expected = swept(tmp_path)
    monkeypatch.setattr(_identity, "_version", lambda name: "99")
    with pytest.warns(lal.UsageWarning, match="recomputing its first"):
        assert swept(tmp_path, scaled_by(1.0)) == expected
    with pytest.raises(ValueError, match="gives other results"):
        swept(tmp_path, scaled_by(2.0))


def test_static_functions_of_one_name_and_edited_callbacks_are_told_apart(tmp_path):
    f, g = (lambda x, k=k: k * x for k in (1, 2))
    lal.sweep(lambda p: p["f"](p["x"]), {"f": [f, f, g], "x": X[:3]}, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="static values"):
        lal.sweep(lambda p: p["f"](p["x"]), {"f": [f, g, g], "x": X[:3]}, checkpoint=tmp_path / "a")

    def called_back(callback):
        def function(x):
            return jax.pure_callback(callback, x, x, vmap_method="expand_dims")

        return lal.sweep(function, X, checkpoint=tmp_path / "b").tolist()

    expected = called_back(lambda x: np.sin(x))
    with pytest.warns(lal.UsageWarning, match="recomputing.*callback"):
        assert called_back(lambda x: np.sin(x)) == expected
    with pytest.raises(ValueError, match="gives other results"):
        called_back(lambda x: np.cos(x))


def test_an_edit_beside_a_callback_is_refused_though_the_ends_agree(tmp_path):
    def edited(middle):
        def function(x):
            jax.debug.callback(lambda: None)
            return jnp.where(x == 1, middle, 0)

        return lal.sweep(function, np.arange(3.0), batch_size=1, mesh=mesh_of(1), checkpoint=tmp_path)

    edited(1.0)
    with pytest.raises(ValueError, match="differs in the function"):
        edited(5.0)


@pytest.mark.slow
def test_an_upgrade_accepts_other_rounding_but_not_other_data(tmp_path, monkeypatch):
    def mean(x, one, size):
        def trial(key):
            return one * jax.random.choice(key, x) if one else jax.random.choice(key, x)

        return lal.monte_carlo(KEY, trial, 400, batch_size=size, mesh=mesh_of(1), checkpoint=tmp_path).mean

    expected = mean(X, None, 100)
    monkeypatch.setattr(_identity, "_version", lambda name: "99")
    with pytest.warns(lal.UsageWarning, match="recomputing"):
        assert mean(X, 1.0, 30) == expected
    with pytest.raises(ValueError, match="closes over"):
        mean(X + np.float32(1e-6), 1.0, 30)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.slow
def test_loading_unpickles_nothing(tmp_path):
    expected, trap = swept(tmp_path), np.array(Trap(tmp_path / "ran"))
    np.savez(next(tmp_path.glob("*.npz")), trap, label=trap)
    assert swept(tmp_path) == expected and not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_full_disk_leaves_the_finished_work_whole(tmp_path, monkeypatch, written):
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"could not be written \(No space.*finished work in it is whole"):
            swept(tmp_path)
    assert len(contents(tmp_path)) == 3
    written.clear()
    assert swept(tmp_path) == swept(None) and len(written) == 4


def test_a_checkpoint_is_refused_under_jit(tmp_path):
    with pytest.raises(ValueError, match="checkpoint= cannot"):
        jax.jit(lambda: lal.sweep(jnp.sin, X, checkpoint=tmp_path))()


def slow_sweep(folder):
    def walk(rate):
        return jax.lax.fori_loop(0, 10**6, lambda _, x: jnp.sin(x) + rate, rate)

    return lal.sweep(walk, np.linspace(0, 1, 512), batch_size=4, checkpoint=folder).tolist()


@pytest.mark.parametrize(
    ("number", "times"),
    [
        pytest.param(signal.SIGKILL, 3, marks=pytest.mark.guarantee),
        pytest.param(signal.SIGINT, 2, marks=pytest.mark.guarantee),
        pytest.param(signal.SIGKILL, 20, marks=pytest.mark.exhaustive),
    ],
)
def test_a_killed_sweep_resumes_and_loses_at_most_a_piece_for_each_core(number, times, tmp_path):
    folder, log, rng = tmp_path / "sweep", tmp_path / "begun", np.random.default_rng(0)
    command = [sys.executable, "-m", "tests.parallel.test_checkpoints", folder, log]
    cores = 2 * (number == signal.SIGKILL)
    for _ in range(times):
        log.write_text("")
        before = len(list(folder.glob("*.npz")))
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as child:
            while not log.stat().st_size and child.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.1))
            child.send_signal(number)
        assert child.returncode == -number
        assert log.stat().st_size - (len(list(folder.glob("*.npz"))) - before) <= cores
    finished = subprocess.run(command, capture_output=True, check=True)
    with jax.default_device(jax.devices()[0]):
        assert json.loads(finished.stdout) == slow_sweep(None)


if __name__ == "__main__":
    from lal_jax._runs.engine._driver import _Driver

    def logged(*arguments, compute=_Driver._compute):
        with open(sys.argv[2], "a") as begun:
            begun.write(".")
        return compute(*arguments)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    _Driver._compute, lal._core.programs.core_count = logged, lambda: 2
    print(json.dumps(slow_sweep(sys.argv[1])))
