"""What importing the package does, and which module may import which."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLOORS = {
    "_core": 1,
    "training": 3,
    "plot": 3,
    "trial": 3,
    "tuning": 3,
    "studies": 3,
}  # all others are on floor 2
# Each room may import those before it.
ROOMS = ["results", "programs", "numerics", "inputs", "native", "order", "ranks", "bounds"]
ONLY_IMPORTER = {"flax": "training", "optax": "training", "matplotlib": "plot"}


def run_python(code):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, timeout=120)


@pytest.mark.slow
def test_import_is_light():
    run_python("""
import sys, jax
options = dict(jax.config.values)
import lal_jax
assert not {"flax", "optax", "matplotlib", "pandas", "scipy.stats"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in options.items())
""")


@pytest.mark.slow
def test_limits_work_in_an_exit_handler():
    run_python("""
import atexit, os, numpy as np, lal_jax as lal
losses = np.tile(np.arange(1, 100_000, dtype=np.float32), (8, 1))
def right():
    return (lal.limit(losses, 0.1) == 90_000).all()
assert right()
atexit.register(os._exit, 1)  # reached only if the handler below raises
atexit.register(lambda: os._exit(0 if right() else 1))
""")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_one_core_does_not_hang():
    run_python("""
import importlib
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, lal_jax as lal
losses = jax.random.uniform(jax.random.key(0), (64, 10_000))
for _ in range(20):
    assert 0.89 < jax.jit(lambda x: lal.limit(2 * x, 0.1).mean() / 2)(losses) < 0.91
assert lal.curve(losses).limit.shape == (64, 10_001)
""")


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in ROOT.glob("lal_jax/*/**/*.py"):
        package = path.relative_to(ROOT).parts[1]
        for module in imported_modules(path):
            top, other = [*module.split("."), ""][:2]
            assert ONLY_IMPORTER.get(top, package) == package
            if top == "lal_jax" and other != package:
                assert FLOORS.get(other, 2) < FLOORS.get(package, 2), f"{path} imports {module}"


def test_the_core_is_entered_by_its_rooms_which_import_in_one_direction():
    core = ROOT / "lal_jax/_core"
    assert {path.parent.name for path in core.glob("*/__init__.py")} == set(ROOMS)
    assert [path.name for path in core.glob("*.py")] == ["__init__.py"]
    for path in ROOT.glob("lal_jax/**/*.py"):
        own = path.parent.name if path.parent.parent == core else None
        for module in imported_modules(path):
            if module.startswith("lal_jax._core"):
                room, *inside = module.split(".")[2:]
                if room != own:
                    assert room in (ROOMS[: ROOMS.index(own)] if own else ROOMS), f"{path} imports {module}"
                    names = dir(importlib.import_module(f"lal_jax._core.{room}"))
                    assert all(name in names and not name.startswith("_") for name in inside), path
