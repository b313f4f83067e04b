"""Ways to catch JAX reading a NumPy array after a call has returned."""

import jax
import jax.numpy as jnp
import numpy as np


def shareable(values):
    """A copy that is aligned to 64 bytes, which JAX uses as it is on a CPU."""
    values = np.asarray(values)
    memory = np.empty(values.nbytes + 64, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, memory, -memory.ctypes.data % 64)
    copy[...] = values
    return copy


def overwrite(arrays):
    for array in arrays:
        array[...] = 0


@jax.jit
def _products(x):
    return jax.lax.fori_loop(0, 10, lambda _, y: jnp.tanh(y @ x), x)


def keep_busy():
    """Later programs queue behind this one, as they do behind a training step."""
    _products(np.ones((300, 300), np.float32))
