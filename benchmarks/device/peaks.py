"""What this device can do at best, measured with the plainest programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.harness import once


class Peaks(NamedTuple):
    bytes_a_second: float
    operations_a_second: float
    description: str


def measure(device):
    n_floats, side = (2**26, 1024) if device.platform == "cpu" else (2**28, 8192)
    values = jnp.ones(n_floats, jnp.float32)
    reading = values.nbytes / _least_time(jnp.sum, values)
    copying = 2 * values.nbytes / _least_time(jnp.negative, values)
    bandwidth = max(reading, copying)

    matrix = jax.random.uniform(jax.random.key(0), (side, side))  # a GPU multiplies constants faster
    arithmetic = 2 * side**3 / _least_time(lambda x: jnp.matmul(x, x, precision="highest"), matrix)

    description = (
        f"- Measured bandwidth: {bandwidth / 1e9:,.0f} GB/s, the better of summing and of negating "
        f"{values.nbytes / 1e6:,.0f} MB.\n"
        f"- Measured arithmetic peak: {arithmetic / 1e9:,.0f} billion operations a second, in a float32 "
        f"product of two {side:,} x {side:,} matrices. A multiply-add counts as two."
    )
    return Peaks(bandwidth, arithmetic, description)


def _least_time(function, array, repeats=10):
    jitted = jax.jit(function)
    return min(once(lambda: jitted(array))[0] for _ in range(repeats))
