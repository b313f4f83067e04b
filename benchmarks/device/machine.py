"""Get the machine ready, and say what it is."""

import os
import platform
import sys
import warnings

import jax
import jaxlib
import numpy as np

import lal_jax as lal
from lal_jax._core import native
from lal_jax._core.native import build


def provide_kernels():
    """Build the CPU kernels if a source tree lacks them. Gives why there are none, or else None."""
    obstacle = _build_kernels()
    with warnings.catch_warnings(record=True) as caught, lal.pure_xla(False):
        warnings.simplefilter("always")
        if native.has_kernels():
            return None
    return obstacle or " ".join(str(warning.message) for warning in caught) or "they could not be loaded"


def _build_kernels():
    if all(build.library_path(name).exists() for name in build.INSTRUCTION_SETS):
        return None
    if not build.is_supported():
        return "they do not support this system"
    if build.system_compiler() is None:
        return "no C++17 compiler was found"
    print("Building the CPU kernels.", file=sys.stderr, flush=True)
    try:
        build.build()
    except (OSError, RuntimeError) as error:
        print(error, file=sys.stderr)
        return "their build failed"
    return None


def print_description(device, lack_of_kernels):
    if device.platform == "cpu":
        print("## No accelerator\n")
        print("**JAX found no accelerator.** This ran on a CPU at small sizes, and shows nothing else.\n")
    else:
        runtime = " ".join(device.client.platform_version.split())
        print(f"## {device.device_kind}\n")
        print(f"- Device: the first of {jax.device_count()}, with {runtime}.")
    print(f"- Host: {platform.system()} on {platform.machine()}, {os.cpu_count()} cores.")
    print(
        f"- Versions: lal_jax {lal.__version__}, Python {platform.python_version()}, JAX {jax.__version__}, "
        f"jaxlib {jaxlib.__version__}, NumPy {np.__version__}."
    )
    kernels = "loaded" if lack_of_kernels is None else f"none ({lack_of_kernels})"
    print(f"- CPU kernels: {kernels}.", flush=True)
