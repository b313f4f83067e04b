"""What runs under jit(vmap(...)) runs on several CPU devices too. Run as a script, this is the work."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal

KEY = jax.random.key(0)


def called_back(key):
    x = jax.random.normal(key, (50_000,))
    return jax.pure_callback(lambda x: np.asarray(x).mean(), x[0], x, vmap_method="sequential")


def fitted(key):
    x = jax.random.normal(key, (200, 11))
    return jnp.linalg.lstsq(x[:, 1:], x[:, 0])[0][0]


def work():
    keys, mesh = (
        jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(20)),
        jax.make_mesh((jax.device_count(),), ("a",)),
    )
    expected = np.asarray(jax.jit(jax.vmap(called_back))(keys))
    for options in ({}, {"batch_size": 1}, {"mesh": mesh}):
        np.testing.assert_allclose(
            lal.monte_carlo(KEY, called_back, 20, keep=True, **options).values, expected, atol=1e-6
        )
    np.testing.assert_allclose(lal.sweep(called_back, keys), expected, atol=1e-6)
    np.testing.assert_allclose(
        jax.jit(lambda x: lal.sweep(called_back, x, mesh=mesh))(keys), expected, atol=1e-6
    )
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(lal.monte_carlo(KEY, called_back, 20).mean, expected.mean(), atol=1e-6)
    assert len({float(lal.monte_carlo(KEY, fitted, 2000).mean) for _ in range(30)}) == 1


@pytest.mark.skipif(os.cpu_count() < 2, reason="on one core, JAX's callbacks hang by themselves")
@pytest.mark.parametrize(
    "devices", [pytest.param(2, marks=pytest.mark.slow), pytest.param(5, marks=pytest.mark.exhaustive)]
)
def test_callbacks_and_factorisations_finish(devices):
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    subprocess.run(
        [sys.executable, "-m", "tests.parallel.test_deadlocks"], env=variables, check=True, timeout=180
    )


@pytest.mark.four_devices
def test_such_a_function_takes_one_device_and_may_still_name_the_axis():
    def device(x):
        return jax.lax.axis_index("devices") + jnp.linalg.cholesky(x[None, None])[0, 0]

    assert lal.sweep(device, np.ones(8)).tolist() == [1] * 8


if __name__ == "__main__":
    work()
