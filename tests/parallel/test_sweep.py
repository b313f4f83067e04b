import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, Mesh

import lal_jax as lal
from tests import needs


def mesh_of(count):
    return Mesh(np.array(needs.devices(count)), ("devices",))


def noisy(point, x):
    draws = jax.random.normal(point["key"], x.shape)
    return {"limit": lal.limit(point["scale"] * x + draws, 0.2), "positive": jnp.sum(draws > 0)}


POINTS = lal.grid(scale=(1.0, np.nan, 3.0), key=jax.random.split(jax.random.key(0), 3))
X = jnp.linspace(0, 1, 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("devices", "batch_size", "progress"),
    [(1, None, False), (1, 2, True), (4, 1, True), (4, None, False), (3, 2, False)],
)
def test_equals_a_loop_on_any_devices_and_blocks(devices, batch_size, progress, capsys):
    results = lal.sweep(noisy, POINTS, X, batch_size=batch_size, mesh=mesh_of(devices), progress=progress)
    loop = [jax.jit(noisy)({name: axis[i] for name, axis in POINTS.items()}, X) for i in range(9)]
    np.testing.assert_allclose(results["limit"], [r["limit"] for r in loop], rtol=1e-6)
    np.testing.assert_array_equal(results["positive"], [r["positive"] for r in loop])
    assert np.isnan(results["limit"]).tolist() == [False] * 3 + [True] * 3 + [False] * 3
    assert ("9/9" in capsys.readouterr().err) == progress


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_two_axis_meshes_given_or_ambient(kind):
    mesh, expected = (
        jax.make_mesh((2, 2), ("a", "b"), (kind, kind)),
        lal.sweep(noisy, POINTS, X)["positive"].tolist(),
    )
    assert lal.sweep(noisy, POINTS, X, mesh=mesh)["positive"].tolist() == expected
    with jax.set_mesh(mesh):
        assert lal.sweep(noisy, POINTS, X)["positive"].tolist() == expected


@pytest.mark.four_devices
def test_uses_every_device():
    devices = lal.sweep(lambda _: jax.lax.axis_index("devices"), jnp.zeros(8), batch_size=1)
    assert np.bincount(devices).tolist() == [2, 2, 2, 2]


def test_traces_once_for_all_rounds():
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    for start in (0, 100):
        assert lal.sweep(double, jnp.arange(start, start + 37), batch_size=2, progress=True)[-1] == 2 * (
            start + 36
        )
    assert len(traces) == 2


def test_default_blocks_bound_memory():
    heavy = lambda x, v: jnp.sin(x * jnp.outer(v, v)).cumsum(axis=0).max()  # noqa: E731
    program = jax.jit(lambda grid, v: lal.sweep(heavy, grid, v)).lower(jnp.ones(4000), jnp.ones(1000))
    assert program.compile().memory_analysis().temp_size_in_bytes < 50e6


def test_sweeps_nest():
    table = lal.sweep(lambda a: lal.sweep(jnp.multiply, jnp.arange(3), a), jnp.arange(5))
    np.testing.assert_array_equal(table, np.outer(range(5), range(3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lal.grid(), "at least one axis"),
        (lambda: lal.grid(rate=0.1), "rate must be a list"),
        (lambda: lal.grid(rate=[]), "at least 1"),
        (lambda: lal.grid(seed=[2**40]), "overflow"),
        (lambda: lal.grid(**{f"x{i}": range(10) for i in range(30)}), "1,000,000,000"),
        (lambda: lal.sweep(POINTS, noisy), "fn must be a function"),
        (lambda: lal.sweep(noisy, {"a": X, "b": X[1:]}), r"\(30,\), \(29,\)"),
        (lambda: lal.sweep(jnp.sin, X, batch_size=0), "batch_size"),
        (lambda: jax.jit(lambda x: lal.sweep(jnp.sin, x, progress=True))(X), "under jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_list_of_arrays_is_one_value_after_another():
    assert lal.grid(h=[np.array([1, 2]), np.array([3, 4])])["h"].tolist() == [[1, 2], [3, 4]]
    assert lal.grid(key=[jax.random.key(seed) for seed in range(3)])["key"].shape == (3,)


def test_pandas_works_and_shared_integers_never_wrap():
    def scaled(point, x):
        return point["a"] * x.sum()

    assert lal.sweep(scaled, pd.DataFrame({"a": [1.0, 2.0]}), pd.Series([1.0, 2.0])).tolist() == [3, 6]
    with pytest.raises(ValueError, match="shared holds integers that overflow"):
        lal.sweep(scaled, lal.grid(a=[1]), np.array([10**10]))
