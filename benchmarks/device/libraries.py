"""The array libraries that we are timed beside, each behind the few calls in which they differ."""

import functools
import importlib

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import optional


class PlainJax:
    """One jitted program, whose loops stay on the device."""

    name = "`jax.numpy`"
    xp = jnp

    def bound(self, function, arguments):
        """`function(self, *arguments)` as a call that returns once the device has finished."""
        jitted = jax.jit(functools.partial(function, self))
        on_device = jax.block_until_ready(jax.device_put(arguments))
        return lambda: jax.block_until_ready(jitted(*on_device))

    def to_numpy(self, array):
        return np.asarray(array)

    def release(self):
        pass

    def sort(self, x):
        return jnp.sort(x, stable=False)

    def kth_smallest(self, x, k):
        return self.sort(x)[..., k - 1]  # `jnp.partition` takes two `top_k`s of the whole row

    def uniform(self, index, shape):
        return jax.random.uniform(jax.random.fold_in(jax.random.key(0), index), shape)

    def map(self, function, count):
        return jax.lax.map(function, jnp.arange(count))

    def loop(self, step, count, state):
        return jax.lax.fori_loop(0, count, step, state)


class Eager:
    """A library that launches each operation from Python, and returns before the device has finished."""

    def bound(self, function, arguments):
        on_device = [self.from_numpy(argument) for argument in arguments]
        self.wait()

        def call():
            result = function(self, *on_device)
            self.wait()
            return result

        return call

    def map(self, function, count):
        return self.xp.stack([function(index) for index in range(count)])

    def loop(self, step, count, state):
        for index in range(count):
            state = step(index, state)
        return state


class PyTorch(Eager):
    def __init__(self, torch, platform):
        if platform != "cpu" and not (platform == "gpu" and torch.cuda.is_available()):
            raise RuntimeError("it cannot use this device")
        torch.set_float32_matmul_precision("highest")  # no TF32
        self.name = f"PyTorch {torch.__version__}"
        self.xp = torch
        self.device = "cpu" if platform == "cpu" else "cuda"

    def from_numpy(self, array):
        return self.xp.tensor(array, device=self.device)

    def to_numpy(self, array):
        return array.cpu().numpy()

    def wait(self):
        if self.device == "cuda":
            self.xp.cuda.synchronize()

    def release(self):
        self.xp.cuda.empty_cache()

    def sort(self, x):
        return x.sort().values

    def kth_smallest(self, x, k):
        return x.kthvalue(k).values

    def uniform(self, index, shape):
        return self.xp.rand(shape, device=self.device)


class CuPy(Eager):
    def __init__(self, cupy, platform):
        if platform != "gpu" or not cupy.cuda.is_available():
            raise RuntimeError("it cannot use this device")
        self.name = f"CuPy {cupy.__version__}"
        self.xp = cupy

    def from_numpy(self, array):
        return self.xp.asarray(array)

    def to_numpy(self, array):
        return self.xp.asnumpy(array)

    def wait(self):
        self.xp.cuda.Device().synchronize()

    def release(self):
        self.xp.get_default_memory_pool().free_all_blocks()

    def sort(self, x):
        return self.xp.sort(x)

    def kth_smallest(self, x, k):
        return self.sort(x)[..., k - 1]

    def uniform(self, index, shape):
        return self.xp.random.random(shape, dtype=np.float32)


def find(device):
    """The libraries that can use this device, and why each of the others is left out."""
    found, left_out = [PlainJax()], []
    for package, library in (("torch", PyTorch), ("cupy", CuPy)):
        if not optional.is_installed(package):
            left_out.append(f"{library.__name__} (not installed)")
            continue
        try:
            found.append(library(importlib.import_module(package), device.platform))
        except Exception as error:  # such as a build for another CUDA
            left_out.append(f"{library.__name__} ({' '.join(str(error).split())})")
    return found, left_out
