"""What importing the package does, and which module may import which."""

import ast
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLOORS = {
    "_core": 1,
    "_runs": 2,
    "training": 4,
    "plot": 4,
    "trial": 4,
    "tuning": 4,
    "studies": 4,
}  # all others are on floor 3
# Each room may import those before it.
ROOMS = {
    "_core": ["results", "programs", "numerics", "inputs", "native", "order", "ranks", "bounds"],
    "_runs": ["grids", "storage", "engine"],
}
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
assert "watch" in dir(lal_jax) and "flax" not in sys.modules
assert isinstance(lal_jax.watch(0.0, 0.1), lal_jax.training.Tracker)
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
                assert FLOORS.get(other, 3) < FLOORS.get(package, 3), f"{path} imports {module}"


def home_of(names):
    """The package, or the room, that these parts of a module's name lie in."""
    return names[:3] if names[1] in ROOMS else names[:2]


def imports_of_other_homes():
    for path in ROOT.glob("lal_jax/*/**/*.py"):
        own = home_of(path.relative_to(ROOT).parts)
        for module in imported_modules(path):
            names = tuple(module.split("."))
            if names[0] == "lal_jax" and home_of(names) != own:
                yield path, own, names


@pytest.mark.parametrize("package", ROOMS)
def test_rooms_import_in_one_direction(package):
    folder, rooms = ROOT / "lal_jax" / package, ROOMS[package]
    assert {path.parent.name for path in folder.glob("*/__init__.py")} == set(rooms)
    assert [path.name for path in folder.glob("*.py")] == ["__init__.py"]
    for path, own, names in imports_of_other_homes():
        if own[1] == names[1] == package:
            assert rooms.index(names[2]) < rooms.index(own[2]), f"{path} imports {names}"


def test_a_package_or_room_is_entered_only_by_its_init():
    for path, _, names in imports_of_other_homes():
        home = home_of(names)
        inside = names[len(home) :]
        assert len(inside) <= 1, f"{path} imports {names}"
        for name in inside:
            offered = getattr(importlib.import_module(".".join(home)), name)
            assert not name.startswith("_") and not inspect.ismodule(offered), f"{path} imports {names}"


def test_no_private_module_is_reached_as_an_attribute():
    homes = {path.parent.name for path in ROOT.glob("lal_jax/**/__init__.py")}
    for path in ROOT.glob("lal_jax/*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.value, ast.Name)
                and node.value.id in homes
            ):
                modules = list(ROOT.glob(f"lal_jax/**/{node.value.id}/{node.attr}.py"))
                assert not modules, f"{path} uses {node.value.id}.{node.attr}"
