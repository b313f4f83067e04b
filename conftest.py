"""Settings for the tests and the doctests."""

import contextlib
import gc
import itertools
import math
import os
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import lal_jax as lal
from tests import needs

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and subprocesses share a GPU
if "JAX_NUM_CPU_DEVICES" not in os.environ:
    jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
JOBS = {"parallel", "released", "runs", "studies", "training", "tuning"}  # folders of tests
TESTS_DONE = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--optimize", action="store_true", help="compile as users do, which takes longer")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Use every core if pytest-xdist is there, unless -n says otherwise."""
    if config.pluginmanager.hasplugin("xdist") and not hasattr(config, "workerinput"):
        if config.option.numprocesses is None:
            config.option.numprocesses = "auto"
        if config.option.dist == "no":
            config.option.dist = "worksteal"
    return (yield)


def pytest_configure(config):
    """Most of the tests' time is compilation. Workers and subprocesses inherit these settings."""
    if hasattr(config, "workerinput"):
        return
    if not config.getoption("--optimize"):
        flags = [
            "--xla_backend_optimization_level=0",
            "--xla_llvm_disable_expensive_passes=true",
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "",
        ]
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    cache = tempfile.mkdtemp(prefix="lal_jax_programs_")
    config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    os.environ.update(JAX_COMPILATION_CACHE_DIR=cache, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")


def pytest_collectstart():
    needs.has_kernels()  # before any file's import can load them


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("guarantee"):
            item.add_marker("slow")
        if item.path.parent.name in JOBS:
            item.add_marker("jobs")
    seen = set()
    for item in filter(lambda item: item.get_closest_marker("sampled"), items):
        test = item.path, item.originalname, bool(item.get_closest_marker("slow"))
        if test in seen:
            item.add_marker("exhaustive")
        seen.add(test)


def pytest_collection_finish():
    """The collector would go through every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    with skipping_what_is_lacking():
        result = yield
    if item.get_closest_marker("four_devices"):
        needs.devices(4)
    if item.get_closest_marker("cpu_kernels"):
        needs.cpu_kernels()
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_what_is_lacking():
        return (yield)


@contextlib.contextmanager
def skipping_what_is_lacking():
    try:
        yield
    except Exception as error:
        needs.explain(error)
        raise


@pytest.fixture(autouse=True)
def doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, lal=lal, math=math)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def free_programs():
    """Each compiled program holds memory maps, and Linux lets a process have 65,530. XLA crashes beyond."""
    yield
    maps = Path("/proc/self/maps")
    if next(TESTS_DONE) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["cpu kernels", "pure xla"])
def both_paths(request):
    if request.param == "cpu kernels":
        needs.cpu_kernels()
    with lal.pure_xla(request.param == "pure xla"):
        yield


@pytest.fixture
def data_folder():
    if not os.environ.get("LAL_JAX_DATA"):
        pytest.skip("LAL_JAX_DATA is not set")
    return os.environ["LAL_JAX_DATA"]


@pytest.fixture
def compilations():
    """A list that grows by one for each program that JAX compiles or fetches from disk."""
    seen = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
