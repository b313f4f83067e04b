"""Send single points' arrays from the process that has them to the others."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import programs

_MESSAGE_BYTES = 1 << 26


class Loose(NamedTuple):
    """One point's arrays on a host. If only one `process` has them, they are None in the others."""

    arrays: list[np.ndarray] | None
    process: int | None = None


def exchanged(items: list[Loose], kinds: list[Any], mesh: Mesh | None) -> list[Loose]:
    """Every process of the mesh gets them all. They must call this together."""
    items = list(items)
    lacking = [i for i, item in enumerate(items) if item.process is not None]
    if mesh is None or not lacking:
        return items
    n_words = programs.divide_up(programs.size_in_bytes(kinds), 4)
    per_message = max(_MESSAGE_BYTES // (4 * n_words), 1)
    for start in range(0, len(lacking), per_message):
        sent = lacking[start : start + per_message]
        message = np.stack([_as_words(items[i].arrays or [], n_words) for i in sent])
        for i, words in zip(sent, _summed_over_processes(message, mesh), strict=True):
            items[i] = Loose(_from_words(words, kinds))
    return items


def _as_words(arrays: list[np.ndarray], n_words: int) -> np.ndarray:
    """Adding the other processes' zeros to these changes no bit, as it would of a float."""
    content = b"".join(array.tobytes() for array in arrays)
    return np.frombuffer(content.ljust(4 * n_words, b"\0"), np.uint32)


def _from_words(words: np.ndarray, kinds: list[Any]) -> list[np.ndarray]:
    ends = np.cumsum([programs.size_in_bytes(kind) for kind in kinds])
    pieces = np.split(words.view(np.uint8), ends)[:-1]
    return [x.copy().view(kind.dtype).reshape(kind.shape) for x, kind in zip(pieces, kinds, strict=True)]


def _summed_over_processes(message: np.ndarray, mesh: Mesh) -> np.ndarray:
    line = Mesh(mesh.devices.ravel(), ("devices",))
    speaker = list(line.devices).index(line.local_devices[0])

    def of_device(index: Any) -> np.ndarray:
        return (message if index[0].start == speaker else np.zeros_like(message))[None]

    with jax.set_mesh(line):
        split = NamedSharding(line, PartitionSpec("devices"))
        messages = jax.make_array_from_callback((line.size, *message.shape), split, of_device)
        return np.asarray(jax.jit(_total, out_shardings=NamedSharding(line, PartitionSpec()))(messages))


def _total(messages: jax.Array) -> jax.Array:
    return messages.sum(0, dtype=np.uint32)
