import argparse
import importlib
import os
import platform

# One row starts a second process, which needs a part of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np

from benchmarks import optional
from benchmarks.harness import print_table

GROUPS = [
    "limits",
    "risk",
    "parallel",
    "studies",
    "least_squares",
    "density",
    "resampling",
    "trial",
    "conformal",
    "online",
]

parser = argparse.ArgumentParser(description="Time lal_jax beside its peers.")
parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
parser.add_argument("--only", default="", help="run only the rows whose name holds this text")
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(GROUPS):
    parser.error(f"unknown group: {', '.join(unknown)}")
if os.environ.get("OPENBLAS_CORETYPE") or os.environ.get("OPENBLAS_L2_SIZE"):
    parser.error("unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE for this command: they slow the peers down")

print(
    f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}, "
    f"{os.cpu_count()} cores, device {jax.devices()[0].device_kind}"
)
if lacking := optional.lacking():
    print(f"\nThese peers are not installed, and are left out: {', '.join(lacking)}.")
for group in arguments.groups or GROUPS:
    print(f"\n### {group}\n")
    print_table(
        row for row in importlib.import_module(f"benchmarks.{group}").rows() if arguments.only in row.name
    )
