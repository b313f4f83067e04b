"""Skip a test for what this machine lacks: a package, several devices or the CPU kernels.

CI has them all and sets LAL_JAX_LACK_NOTHING=1, so that such a test fails there and cannot skip unseen.
"""

import functools
import importlib
import importlib.util
import os
import warnings

import jax
import pytest

from lal_jax._core import native

# A machine with a device may have none of these. The library imports the last three on first use.
OPTIONAL = {
    "arch", "crepes", "distributed", "mapie", "moto", "mpmath", "optuna", "polars", "s3fs", "scoringrules",
    "upath", "xarray", "flatbuffers", "fsspec", "tqdm",
}  # fmt: skip


def lacks_nothing():
    return os.environ.get("LAL_JAX_LACK_NOTHING", "0") not in ("", "0")


def lack(what):
    __tracebackhide__ = True
    if lacks_nothing():
        pytest.fail(f"needs {what}, and LAL_JAX_LACK_NOTHING is set")
    pytest.skip(f"needs {what}", allow_module_level=True)


def is_absent(module):
    """Whether it is optional and not installed. One that is there but broken must fail."""
    name = module.partition(".")[0]
    return name in OPTIONAL and not lacks_nothing() and importlib.util.find_spec(name) is None


class Absent:
    """Stands for a missing module and all that is in it. The test that calls any of it is skipped."""

    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        if name.startswith("_"):  # pytest and doctest look for such names in a file's globals
            raise AttributeError(name)
        return self

    def __call__(self, *arguments, **options):
        lack(self._package)


def optional(module):
    """The module, or a stand-in, so that the file's other tests still run."""
    if is_absent(module):
        return Absent(module.partition(".")[0])
    return importlib.import_module(module)


def package(name):
    """Skip this test, or at the top of a file the whole file, unless the package is installed."""
    if is_absent(name):
        lack(name)


def devices(count):
    """So many devices of the default backend."""
    if jax.device_count() < count:
        lack("several devices")
    return jax.devices()[:count]


@functools.cache
def has_kernels():
    """The library warns once that they are missing, which would fail whichever test came first."""
    with warnings.catch_warnings():
        if not lacks_nothing():
            warnings.filterwarnings("ignore", "The CPU kernels of lal_jax could not be loaded")
        return native.has_kernels()


def cpu_kernels():
    if not has_kernels():
        lack("the CPU kernels")
    if jax.default_backend() != "cpu":
        lack("a CPU as the default device")


def explain(error):
    """Skip if the error says only that a package or a mesh's devices are missing."""
    if isinstance(error, ValueError) and "must be >= the product of mesh_shape" in str(error):
        devices(4)
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name:
            package(error.name.partition(".")[0])
        error = error.__cause__ or error.__context__
