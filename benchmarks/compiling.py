"""What the accelerators' compilers make of each program. accelerators.py runs this with no network."""

import re
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from benchmarks.programs import PODS, PROGRAMS

# The published figures of an A100 SXM with 80 GB.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 85899345920 memory_bandwidth: 2039000000000
}
"""
COUNTED = {
    "Loops": r" while\(",
    "Sorts": r" sort\(",
    "Gathers": r" gather\(",
    "Products": r" (?:dot|convolution)\(|__cublas",
    "All-reduces": r" all-reduce(?:-start)?\(",
    "Other collectives": r" (?:all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(",
}


def devices_of(kind, pod):
    jax.devices()
    if kind == "tpu":
        return topologies.get_topology_desc("v5e:16x16" if pod else "v5e:2x2", "tpu").devices[
            : None if pod else 1
        ]
    return topologies.get_topology_desc("", "cuda", target_config=A100, topology="1x1x1").devices


def cells_of(function, shapes, sharding):
    kinds = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes]
    lowered, start = jax.jit(function).lower(*kinds), time.process_time()
    compiled = lowered.compile()
    seconds, memory, text = time.process_time() - start, compiled.memory_analysis(), compiled.as_text()
    data = memory.argument_size_in_bytes + memory.output_size_in_bytes
    sizes = [f"{size / 1e6:,.1f}" for size in (data, memory.temp_size_in_bytes)]
    counts = [len(re.findall(pattern, text)) for pattern in COUNTED.values()]
    return [f"{seconds:.1f}", *sizes, f"{memory.temp_size_in_bytes / data:,.1f}", *counts]


def print_table(kind, only):
    """Returns the number of programs that failed."""
    header, failures = ["Program", "Compile, CPU s", "In and out, MB", "Scratch, MB", "Ratio", *COUNTED], 0
    print(
        f"JAX {jax.__version__}, {kind}\n\n|",
        " | ".join(header),
        "|\n| --- |" + " ---: |" * (len(header) - 1),
    )
    rows = [(name, None, *row) for name, row in PROGRAMS.items()]
    for axes in (AxisType.Auto, AxisType.Explicit) if kind == "tpu" else ():
        rows += [(f"{name}, 256 chips, {axes.name}", axes, *row) for name, row in PODS.items()]
    for name, axes, function, *shapes in (row for row in rows if re.search(only, row[0])):
        devices = devices_of(kind, axes is not None)
        if axes is None:
            sharding = jax.sharding.SingleDeviceSharding(devices[0])
        else:
            sharding = NamedSharding(Mesh(np.array(devices), ("chips",), (axes,)), PartitionSpec("chips"))
        try:
            cells = cells_of(function, shapes, sharding)
        except Exception as error:  # one failure should not hide the other rows
            cells, failures = [f"**failed**: {str(error)[:300]!r}"], failures + 1
        print("|", " | ".join(map(str, [name, *cells])), "|", flush=True)
    return failures
