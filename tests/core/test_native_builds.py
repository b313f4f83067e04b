"""The kernels in other builds and settings, and life without them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lal_jax._core.native import build

ROOT = Path(__file__).parents[2]


def run(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def run_kernel_tests(prefix="", **variables):
    files = "core/test_native", "density/test_tree", "density/test_lattice", "least_squares/test_kernel"
    tests = [*(f"tests/{name}.py" for name in files), "-p", "no:xdist", "-x", "-q", "-s"]
    run("-c", f"{prefix}\nimport pytest\nraise SystemExit(pytest.main({tests}))", **variables)


@pytest.mark.exhaustive
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.cpu_kernels
def test_the_baseline_build_on_one_core():
    pin = "import os; os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})"
    run_kernel_tests(pin, LAL_JAX_KERNELS=str(build.library_path("baseline")))


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs GCC's sanitisers")
@pytest.mark.parametrize("flags", build.INSTRUCTION_SETS.values(), ids=build.INSTRUCTION_SETS)
@pytest.mark.cpu_kernels
def test_under_the_sanitisers(flags, tmp_path):
    checks = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    library = build.compile_library(tmp_path / "kernels.so", [*flags, *checks], ["g++"])
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    run_kernel_tests(
        LAL_JAX_KERNELS=str(library), LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0"
    )


@pytest.mark.slow
def test_without_kernels_all_works_and_the_user_is_told_once():
    code = """
import jax, lal_jax as lal
with jax.disable_jit():
    lal.limit([1, 2], 0.5)
print(lal.limit(range(1, 20), 0.1), lal.curve([2, 1]).limit)
"""
    done = run("-Walways", "-c", code, LAL_JAX_KERNELS=str(ROOT / "missing.so"))
    assert done.stdout == "18.0 [ 1.  2. inf]\n"
    assert done.stderr.count("UsageWarning: The CPU kernels") == 1


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.cpu_kernels
def test_a_failed_allocation_is_an_error():
    run(
        "-c",
        """
import resource, jax, numpy as np, pytest
from lal_jax._core import order
values, rank = np.zeros(10**8, np.float32), np.array([5])
on_device, select = jax.device_put(values), jax.jit(order.order_statistics)
assert select(on_device, rank) == 0
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, -1))
with pytest.raises(MemoryError, match="CPU kernel"):
    order.order_statistics(values, rank)
with pytest.raises(Exception, match="Out of memory in a CPU kernel"):
    select(on_device, rank).block_until_ready()
assert order.order_statistics(values[:9], rank) == 0
""",
    )


@pytest.mark.exhaustive
def test_a_step_that_holds_a_limit_reaches_the_persistent_cache(tmp_path):
    code = """
import jax, lal_jax as lal, numpy as np
jax.monitoring.register_event_listener(lambda event, **details: print(event))
print(jax.jit(lambda x: lal.limit(2 * x, 0.1))(np.arange(1.0, 20)))
"""
    first, second = (run("-c", code, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).stdout for _ in range(2))
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
    assert second.endswith("36.0\n")


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="concerns GCC's libstdc++")
@pytest.mark.cpu_kernels
def test_the_kernels_need_no_libstdcpp_where_the_static_one_exists():
    static = subprocess.check_output(["g++", "-print-file-name=libstdc++.a"], text=True).strip()
    for name in build.INSTRUCTION_SETS:
        assert (b"libstdc++.so" in build.library_path(name).read_bytes()) != Path(static).exists()


def test_a_copy_of_the_sources_without_dotfiles_finds_the_kernels(tmp_path, monkeypatch):
    expected = build.library_path("baseline").name
    shutil.copytree(build.HERE / "src", tmp_path / "src", ignore=shutil.ignore_patterns(".*"))
    monkeypatch.setattr(build, "HERE", tmp_path)
    assert build.library_path("baseline").name == expected


def test_intel_macs_are_not_claimed(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    for machine in ("x86_64", "arm64"):
        monkeypatch.setattr(build.platform, "machine", lambda machine=machine: machine)
        assert build.is_supported() == (machine == "arm64")
