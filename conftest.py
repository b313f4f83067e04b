"""Settings for the tests and the doctests."""

import math
import os
import sys

import jax
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import lal_jax as lal

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, lal=lal, math=math)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=["cpu kernels", "pure xla"])
def both_paths(request):
    with lal.pure_xla(request.param == "pure xla"):
        yield


@pytest.fixture
def data_folder():
    if not os.environ.get("LAL_JAX_DATA"):
        pytest.skip("LAL_JAX_DATA is not set")
    return os.environ["LAL_JAX_DATA"]
