"""What importing the package does, and which module may import which."""

import ast
import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import pytest

import lal_jax as lal

ROOT = Path(__file__).parents[1]
FLOORS = {"_core": 1, "training": 3, "plot": 3, "trial": 3}  # all others are on floor 2
ONLY_IMPORTER = {"flax": "training", "optax": "training", "matplotlib": "plot"}


def run_python(code):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, timeout=120)


def test_import_is_light():
    run_python("""
import sys, jax
options = dict(jax.config.values)
import lal_jax
assert not {"flax", "optax", "matplotlib", "scipy.stats"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in options.items())
""")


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


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_one_core_does_not_hang():
    run_python("""
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, lal_jax as lal
losses = jax.random.uniform(jax.random.key(0), (64, 10_000))
for _ in range(20):
    assert 0.89 < jax.jit(lambda x: lal.limit(2 * x, 0.1).mean() / 2)(losses) < 0.91
assert lal.curve(losses).limit.shape == (64, 10_001)
""")


def test_stored_results_keep_their_fields():
    """Users save these pytrees. A changed field needs a migration."""
    stored = {
        lal.least_squares.Fit: "coef costs modified_costs tight_costs rank trusted where",
        lal.least_squares.RidgePath: "penalties coef modified_costs trusted where",
        lal.density.KernelModel: "points scores bandwidth kernel",
        lal.density.NeighborModel: "points radii k",
        lal.conformal.IntervalRule: "threshold room grouped scaled quantiles",
        lal.conformal.LabelRule: "threshold penalty free_labels n_classes method randomized grouped by_class",
        lal.trial.Plan: "estimate standard_error k bound n1 n2 alpha power critical_value "
        "higher_is_better n_resamples n_inner",
    }
    for kind, names in stored.items():
        assert [field.name for field in dataclasses.fields(kind)] == names.split()


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("lal_jax/*/*.py")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_imports_point_down(path):
    package = path.parent.name
    for module in imported_modules(path):
        top, other = [*module.split("."), ""][:2]
        assert ONLY_IMPORTER.get(top, package) == package
        if top == "lal_jax" and other != package:
            assert FLOORS.get(other, 2) < FLOORS.get(package, 2), f"{package} imports {module}"
