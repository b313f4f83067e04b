"""The platform that will run a function decides its digest and its blocks. Here none has a device."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import pallas as pl

import lal_jax as lal
from lal_jax._core import programs
from lal_jax._core.programs import _machine, _platform
from lal_jax._core.programs._functions import Program, _without_source_lines
from lal_jax._runs.engine._layout import layout_for

X = np.ones((2048, 2048), np.float32)


def by_tf32(x, factor):
    return factor * jnp.dot(x, x, precision="TF32_TF32_F32")


def by_cudnn(x, factor):
    """JAX's own call asks for a card's libraries as it is traced, so this names its target."""
    return factor * jax.ffi.ffi_call("__cudnn$fmhaSoftmax", jax.typeof(x), vmap_method="broadcast_all")(x)


def by_pallas(x, factor):
    def kernel(source, target):
        target[...] = factor * source[...]

    tile = pl.BlockSpec((128, 128), lambda i, j: (i, j))
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return pl.pallas_call(kernel, shape, grid=(16, 16), in_specs=[tile], out_specs=tile)(x)


def program_of(function, platform, factor=2.0):
    return programs.trace(lambda rate: function(rate * X, factor).sum(), 0.1, platform=platform).program


@pytest.mark.parametrize(
    ("function", "platform"), [(by_tf32, "cuda"), (by_cudnn, "cuda"), (by_pallas, "tpu")]
)
def test_a_function_that_only_an_accelerator_takes(function, platform):
    first, again, edited = (program_of(function, platform, factor) for factor in (2.0, 2.0, 3.0))
    assert None is not first.digest == again.digest != edited.digest
    needs = programs.needs_of(first)
    assert not needs.uses("callback") and needs.largest_array == X.size
    assert layout_for(needs, 10_000, 1, None, on_cpu=False).block == 8
    assert layout_for(needs, 10_000, 1, 100, on_cpu=False).block == 100
    assert program_of(function, "cpu").digest is None


def test_a_pallas_kernel_keeps_its_digest_in_another_place():
    usual = jax.config.values["jax_traceback_in_locations_limit"]
    names = {"jax": jax, "pl": pl}
    exec(compile("\n\n" + inspect.getsource(by_pallas), "moved.py", "exec"), names)
    assert None is not program_of(names["by_pallas"], "tpu").digest == program_of(by_pallas, "tpu").digest
    assert jax.config.values["jax_traceback_in_locations_limit"] == usual


def test_nothing_compiles_again_while_another_thread_takes_such_a_digest():
    traces = []

    @programs.Kernel
    def doubled(x):
        traces.append(x)
        return 2 * x

    doubled(np.ones(3))
    with _without_source_lines():
        doubled(np.ones(3))
    assert len(traces) == 1


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_a_callback_is_still_one(platform):
    def calls_back(x, factor):
        return jax.pure_callback(np.negative, jax.typeof(x), x, vmap_method="sequential")

    program = program_of(calls_back, platform)
    assert program.digest is None and programs.needs_of(program).uses("callback")


def test_a_sweep_traces_for_its_devices_platform(monkeypatch):
    platforms = set()
    lowered = Program.lowered

    def spy(program, work):
        platforms.add(program.platform)
        return lowered(program, work)

    monkeypatch.setattr(Program, "lowered", spy)
    monkeypatch.setattr(_platform, "_lowering_name", lambda device: "cuda")
    assert lal.sweep(lambda point: 7 * point["a"], lal.grid(a=[1.0, 2.0])).tolist() == [7, 14]
    assert platforms == {"cuda"}


@pytest.fixture
def small_device(monkeypatch):
    """An accelerator of 1 MB. Its programs run on the CPU."""
    memory = programs.device_memory
    monkeypatch.setattr(_platform, "_lowering_name", lambda device: "cuda")
    for module in (programs, _machine):
        monkeypatch.setattr(module, "device_memory", lambda on_cpu: memory(True) if on_cpu else 10**6)


def test_results_that_would_fill_the_device_wait_on_the_host_and_stay_there(small_device):
    def results(n_points):
        found = lal.sweep(lambda point: jnp.full(1000, point["a"]), lal.grid(a=np.arange(1.0 * n_points)))
        np.testing.assert_array_equal(found[:, 0], np.arange(n_points))
        return found

    assert not results(100).committed
    on_host = results(1000)
    assert on_host.committed and {device.platform for device in on_host.devices()} == {"cpu"}


def test_what_cannot_fit_is_refused_at_once(small_device):
    with pytest.raises(ValueError, match="on the device"):
        lal.LossBuffer.empty(10**6)
    with pytest.raises(ValueError, match="Return less"):
        lal.sweep(lambda point: jnp.full(10**9, point["a"]), lal.grid(a=np.arange(1000.0)))


def test_a_checkpoint_from_another_device_says_that_this_may_be_the_cause(tmp_path, monkeypatch):
    def swept(rounding):
        return lal.sweep(lambda point: point["a"] * rounding, lal.grid(a=[1.0, 2.0]), checkpoint=tmp_path)

    swept(1.01)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(ValueError, match=r"written on a cpu.*device may be the cause.*precision"):
        swept(1.0)
    with pytest.warns(lal.UsageWarning, match="which agreed"):
        swept(1.010001)


def test_a_checkpoint_from_another_precision_says_so(tmp_path, monkeypatch):
    def swept():
        return lal.sweep(lambda x: x["a"] * jnp.ones(3) @ jnp.ones(3), lal.grid(a=[1.0]), checkpoint=tmp_path)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_matmul_precision("highest"):
        swept()
    with pytest.raises(ValueError, match=r"differs in the function.*default_matmul_precision"):
        swept()


def test_a_stream_is_one_loop_of_small_steps_which_the_manual_sends_to_the_cpu():
    traced = jax.jit(lambda losses: lal.online.track(losses, 0.1)).trace(np.zeros(10**6, np.float32))
    assert "dense<1000000>" in traced.lower(lowering_platforms=("cuda",)).as_text()
    manual = (Path(__file__).parents[2] / "docs/recipes/watch.md").read_text("utf-8")
    assert "for a long stream, use the CPU" in manual
