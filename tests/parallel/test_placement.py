import contextlib
import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lal_jax as lal
from lal_jax._core import programs
from lal_jax._runs.engine._compiled import CompiledWork
from tests.parallel.test_sweep import mesh_of

X = np.arange(8, dtype=np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_rbg_keys_give_the_same_runs_in_any_blocks(impl):
    key = jax.random.key(0, impl=impl)
    expected = [jax.random.uniform(jax.random.fold_in(key, i)) for i in range(8)]
    for size in (1, 4):
        runs = lal.monte_carlo(key, jax.random.uniform, 8, keep=True, batch_size=size, mesh=mesh_of(1))
        np.testing.assert_array_equal(runs.values, expected)
    keys = jax.random.split(key, 8)
    np.testing.assert_array_equal(lal.sweep(jax.random.uniform, keys), list(map(jax.random.uniform, keys)))


@pytest.mark.filterwarnings("ignore:Every run gave")
@pytest.mark.four_devices
def test_a_grid_that_is_committed_to_one_device():
    x = jax.device_put(X, jax.devices()[2])
    assert (lal.sweep(lambda x: 2 * x, x) - x).tolist() == X.tolist()
    assert jax.jit(lambda x: lal.sweep(lambda x: 2 * x, x) - x)(x).tolist() == X.tolist()
    assert jax.jit(lambda y: lal.sweep(lambda x: 2 * x, X) - y)(x).tolist() == X.tolist()
    assert (lal.monte_carlo(jax.random.key(0), lambda key, x: x, 9, x).mean - x).tolist() == [0] * 8


@pytest.mark.four_devices
def test_the_default_device_is_obeyed():
    with jax.default_device(jax.devices()[3]):
        assert lal.sweep(jnp.sin, X).devices() == {jax.devices()[3]}
        assert lal.monte_carlo(jax.random.key(0), jax.random.normal, 9).mean.devices() == {jax.devices()[3]}
        with pytest.raises(NameError):
            lal.sweep(lambda _: jax.lax.axis_index("devices"), X)


@pytest.mark.slow
@pytest.mark.parametrize("ambient", [False, True])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.filterwarnings("ignore:Every run gave")
def test_a_function_may_close_over_sharded_weights(kind, ambient):
    mesh = jax.make_mesh((4,), ("model",), (kind,))
    weights = jax.device_put(X, NamedSharding(mesh, PartitionSpec("model")))
    with jax.set_mesh(mesh) if ambient else contextlib.nullcontext():
        assert lal.sweep(lambda rate: (rate * weights).sum(), X).tolist() == (28 * X).tolist()
        assert lal.monte_carlo(jax.random.key(0), lambda key: weights.sum(), 9).mean == 28


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match="4,000 GB"):
        lal.monte_carlo(jax.random.key(0), lambda key: jax.random.normal(key, (1000,)), 10**9, keep=True)
    with pytest.raises(ValueError, match="32,000 GB"):
        lal.sweep(lambda x: jnp.full(10**12, x), X)
    with pytest.raises(ValueError, match="at most 2,000,000,000"):
        lal.LossBuffer.empty(10**13)
    with pytest.raises(ValueError, match="100,000,000,000"):
        lal.LossBuffer.empty(10**11)


def deep_training(rate, x):
    """A 64-layer network of width 128, with Adam."""
    optimizer = optax.adam(rate)

    def loss(layers):
        return functools.reduce(lambda h, w: jnp.tanh(h @ w), layers, x).sum()

    def step(state, _):
        updates, moments = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    layers = [jnp.eye(128)] * 64
    return loss(jax.lax.scan(step, (layers, optimizer.init(layers)), length=10)[0][0])


@pytest.mark.slow
def test_the_default_block_counts_all_live_arrays():
    block = programs.block_size_for(
        programs.needs_of(programs.trace(deep_training, 0.1, np.ones((32, 128), "f")).program)
    )
    state = 3 * 64 * 128 * 128 * 4  # the weights and Adam's two moments
    assert 1e9 < block.accelerator * state < 16e9 / 4
    assert block.cpu <= 4


def test_a_limit_does_not_shrink_a_cpus_blocks():
    needs = programs.needs_of(programs.trace(lambda x: lal.limit(x, 0.1), np.ones(150, "f")).program)
    assert needs.largest_array <= 150


@pytest.mark.parametrize("devices", [1, 4])
def test_a_block_that_runs_out_of_memory_is_halved(devices, monkeypatch):
    def limited(method):
        def call(job, layout, *span):
            if layout.block > 2:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")
            return method(job, layout, *span)

        return call

    for name in ("_run", "_compiled"):
        monkeypatch.setattr(CompiledWork, name, limited(getattr(CompiledWork, name)))
    with pytest.warns(lal.UsageWarning, match="halved"):
        results = lal.sweep(lambda x: 2 * x, np.arange(64.0), batch_size=8, mesh=mesh_of(devices))
    assert results.tolist() == list(range(0, 128, 2))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_results_do_not_depend_on_the_cores(wide, monkeypatch):
    def results(cores):
        monkeypatch.setattr(programs, "core_count", lambda: cores)
        with jax.enable_x64(wide), jax.default_device(jax.devices()[0]):
            estimate = lal.monte_carlo(jax.random.key(0), jax.random.normal, 1001, batch_size=50)
            return estimate[:2], lal.sweep(jnp.sin, np.linspace(0, 1, 99), batch_size=4)

    threads, submit = set(), CompiledWork._compiled

    def spied(job, layout):
        call, scratch = submit(job, layout)
        return lambda span: threads.add(threading.get_ident()) or call(span), scratch

    monkeypatch.setattr(CompiledWork, "_compiled", spied)
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), results(1), results(3))
    assert threads - {threading.get_ident()}


def test_a_large_constant_does_not_shrink_the_blocks():
    rows = np.ones((1000, 1000), np.float32)

    def total(rate):
        return jax.lax.scan(lambda total, row: (total + rate * row.sum(), None), 0.0, rows)[0]

    for function in (total, jax.jit(total)):
        assert programs.block_size_for(programs.needs_of(programs.trace(function, 0.1).program)).cpu > 1000


def test_the_compilers_own_figure_shrinks_a_block_that_would_not_fit(monkeypatch):
    scratches, compiled = [], CompiledWork._compiled

    def spied(job, layout):
        scratches.append((made := compiled(job, layout)).scratch)
        return made

    monkeypatch.setattr(CompiledWork, "_compiled", spied)
    monkeypatch.setattr(programs, "device_memory", lambda on_cpu: 100_000)
    results = lal.sweep(lambda x: jnp.cumsum(jnp.full(1000, x))[-1], np.arange(64.0), mesh=mesh_of(1))
    assert results.tolist() == list(range(0, 64_000, 1000))
    assert scratches[0] > 100_000 > 2 * scratches[-1]
