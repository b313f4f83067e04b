import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import lal_jax as lal
from lal_jax._core import programs
from lal_jax._core.order import _sorting, order_statistics, sort
from lal_jax._core.programs import map_blocks


def awkward(shape):
    rng = np.random.default_rng(0)
    special = rng.choice([0.0, -0.0, np.inf, -np.inf, 3e38, -3e38, 1.0], shape)
    return np.where(rng.random(shape) < 0.3, special, rng.normal(size=shape)).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1,), (3, 17), (1500, 400)])
@pytest.mark.parametrize("ranks", [[1], [0.5], [0, 1], [0, 0.3, 0.9, 1]])
def test_order_statistics_equal_numpy(both_paths, shape, ranks):
    values = awkward(shape)
    indices = (np.array(ranks) * (shape[-1] - 1)).astype(np.int32)
    expected = np.sort(values)[..., indices]
    if values.ndim == 2:
        values[1, 5], expected[1] = -np.nan, np.nan
    np.testing.assert_array_equal(jax.jit(order_statistics)(values, indices + 1), expected)


def test_sort_puts_nan_of_either_sign_last(both_paths):
    values = awkward((4, 50))
    values[0, :2] = np.nan, -np.nan
    np.testing.assert_array_equal(jax.jit(jax.vmap(sort))(values), np.sort(values))


@pytest.mark.cpu_kernels
def test_the_switch_removes_the_kernels():
    def program():
        return jax.jit(lal.limit, static_argnums=1).lower(jnp.ones(11), 0.5).as_text()

    assert "@lal_select" in program()
    with lal.pure_xla():
        assert "custom_call" not in program()


def test_limit_runs_in_a_users_shard_map(both_paths):
    mesh, rows = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,)), PartitionSpec("rows")
    losses = awkward((8, 30))
    mapped = jax.shard_map(
        lambda x: lal.limit(x, 0.2, where=x != 1), mesh=mesh, in_specs=rows, out_specs=rows
    )
    np.testing.assert_array_equal(jax.jit(mapped)(losses), lal.limit(losses, 0.2, where=losses != 1))


@pytest.mark.parametrize("size", [1, 3, 7, 100])
def test_map_blocks_equals_vmap_and_traces_once(size):
    traces = []

    def double(item):
        traces.append(item)
        return {"twice": 2 * item[0] + item[1]}

    items = jnp.arange(14).reshape(7, 2), jnp.arange(7)
    np.testing.assert_array_equal(map_blocks(double, items, size)["twice"], 2 * items[0] + items[1][:, None])
    assert len(traces) == 1


@pytest.mark.parametrize(("bits", "passes"), [(2, 16), (4, 8)])
def test_the_accelerators_count_several_bits_in_a_pass(bits, passes):
    values, indices = awkward((3, 200)), np.tile(np.int32([0, 17, 100, 199]), (3, 1))
    search = jax.jit(lambda x: _sorting._from_keys(_sorting.search_by_counting(x, indices, bits), x.dtype))
    np.testing.assert_array_equal(search(values), np.sort(values)[:, indices[0]])
    assert f"length={passes}" in str(search.trace(values).jaxpr)


@pytest.mark.parametrize("size", [1, 3, 4, 10])
def test_map_slices_equals_the_whole(size):
    rows = jnp.arange(20).reshape(10, 2)
    np.testing.assert_array_equal(programs.map_slices(lambda x: 2 * x, rows, size), 2 * rows)
