import os

# JAX would take three quarters of a GPU's memory at once, and leave PyTorch and CuPy too little.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # a first call must compile
os.environ["JAX_ENABLE_X64"] = "false"  # tolerances and counts of bytes are for float32
os.environ["CUPY_TF32"] = "0"
if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
    os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"  # the CPU is the reference

from benchmarks.device.command import main

raise SystemExit(main())
