"""Two real processes on loopback. Each runs this file as a script."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lal_jax as lal
from lal_jax._core import programs
from lal_jax.tuning import _exchange, _trainer
from tests.tuning import toys
from tests.tuning.toys import summary, tuned

BALLAST = 1000  # numbers in a state, which outweigh its 200 losses


def results(folder=None):
    key = jax.random.key(0)

    def limit(key, scale):
        return lal.limit(scale * jax.random.normal(key, (50,)), 0.1)

    points = lal.grid(scale=[1.0, 2.0, 3.0], key=jax.random.split(key, 3))
    swept = lal.sweep(
        lambda point, factor: limit(point["key"], point["scale"] * factor), points, np.float32(2)
    )
    estimate = lal.monte_carlo(key, limit, 1001, 1.0, batch_size=100, progress=True, checkpoint=folder)
    check = lal.check_coverage(key, lambda key: limit(key, 1.0) > 1.2, 1001, target=0.5)
    losses, sharded = np.where(np.arange(100) % 7, np.arange(100, dtype=np.float32) % 30, np.nan), []
    for kind in (AxisType.Auto, AxisType.Explicit):
        rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",), (kind,)), PartitionSpec("rows"))
        values, mask = (
            jax.make_array_from_callback(x.shape, rows, x.__getitem__) for x in (losses, losses < 25)
        )
        sharded += lal.limit(values, [0.1, 0.3, 0.5], where=mask).tolist()
    assert sharded == 2 * lal.limit(losses, [0.1, 0.3, 0.5], where=losses < 25).tolist()
    best = tuned(batch_size=2, checkpoint=folder and Path(folder) / f"search on {jax.process_count()}")
    floats = [
        *swept.tolist(),
        float(estimate.mean),
        float(estimate.standard_error),
        float(lal.limit(swept, 0.5)),
    ]
    return {
        "winner": list(summary(best)),
        "floats": floats,
        "hits": round(float(check.coverage) * 1001),
        "devices": jax.device_count(),
    }


def searches(folder):
    """Those that move states between processes, or shard them over processes."""
    folder = Path(folder) / f"searches on {jax.process_count()}"
    found = [summary(tuned(batch_size=2, every=10, patience=3, checkpoint=x)) for x in (None, folder / "a")]
    for kind in (AxisType.Auto, AxisType.Explicit):
        rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",), (kind,)), PartitionSpec("rows"))

        def init(point, rows=rows):
            return toys.init(point) | {"sum": jax.device_put(np.zeros(8, np.float32), rows)}

        def step(point, state, batch):
            return toys.step(point, state, batch) | {"sum": state["sum"] + jnp.arange(8)}

        best = tuned(functions=(init, step, toys.losses), every=40, checkpoint=folder / kind.name)
        assert best.state["sum"].sharding.is_equivalent_to(rows, 1)
        assert programs.to_host(best.state["sum"]).tolist() == (best.best_step * np.arange(8)).tolist()
        found.append(summary(best))
    return [[index, steps, round(limit, 4)] for index, steps, limit, _ in found]


def traffic(rates):
    """How many states, rows of losses and scores cross, with a block of two on each process."""
    sent, send, adopt = [], _exchange._summed_over_processes, _trainer.CompiledTrainer.adopt

    def counted(message, mesh):
        sent.extend([message.shape[1]] * len(message))
        return send(message, mesh)

    def checked(trainer, *arguments):
        (held_out, _) = trainer.model.losses_fn.arrays
        assert held_out.sharding.device_set == set(jax.devices())
        adopt(trainer, *arguments)

    functions = (
        lambda point: toys.init(point) | {"ballast": jnp.zeros(BALLAST)},
        lambda point, state, batch: state | toys.step(point, state, batch),
        toys.losses,
    )
    with (
        mock.patch.object(_exchange, "_summed_over_processes", counted),
        mock.patch.object(_trainer.CompiledTrainer, "adopt", checked),
        mock.patch("jax.experimental.multihost_utils.process_allgather", side_effect=AssertionError),
    ):
        grid = lal.grid(rate=rates, decay=[0.0])
        best = tuned(grid, functions=functions, batch_size=2, rungs={20: 2}, every=80)
    np.testing.assert_allclose(best.state["w"], toys.trained(best.point, toys.batches(160))["w"], rtol=1e-4)
    states, rows = sum(words > BALLAST for words in sent), sent.count(len(toys.HELD_OUT[1]))
    return states, rows, len(sent) - states - rows


def host_name_is_loopback():
    try:
        return ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    except OSError:
        return False


@pytest.mark.slow
def test_two_processes_agree_with_one_and_resume_its_checkpoint(tmp_path):
    if not host_name_is_loopback():
        pytest.skip("gloo would listen beyond loopback")
    expected, searched = results(tmp_path), searches(tmp_path)
    first, *_ = sorted(tmp_path.glob("*.npz"))
    first.unlink()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.parallel.test_processes", address, str(i), tmp_path],
            stdout=subprocess.PIPE,
        )
        for i in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert first.name.rsplit("-", 1)[0] in " ".join(os.listdir(tmp_path))
    for output in outputs:
        found = json.loads(output.splitlines()[-1])
        assert (found["hits"], found["devices"]) == (expected["hits"], 2)
        assert (found["winner"], found["searches"]) == (expected["winner"], searched)
        np.testing.assert_allclose(found["floats"], expected["floats"], rtol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 1)
    # On JAX 0.12.1, even a plain sharded sum can hang if only one process finds it in the cache.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(
        sys.argv[1],
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[1],
    )
    resumed, again = results(sys.argv[3]), results(sys.argv[3])
    assert resumed == again
    searched = searches(sys.argv[3])
    assert searches(sys.argv[3]) == searched
    assert traffic([0.01, 0.02, 0.001]) == (1, 2, 3 + 2 + 2)  # the winner, and the finalists' losses
    assert traffic([0.001, 0.01, 0.02]) == (2, 2, 3 + 2 + 2)  # and a survivor that joins the other
    print(json.dumps(again | {"searches": searched}))
