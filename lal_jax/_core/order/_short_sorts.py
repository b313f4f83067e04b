"""Sorting and selection built from short sorts, for processors on which NumPy's long ones are slow.

NumPy sorts up to 2 kB in registers and partitions anything longer. On AMD's Zen 4 the partition step costs
ten times as much for each value. Chance sets only the speed here: every result is checked to be exact.
"""

from __future__ import annotations

import functools
import math
import timeit
from typing import NamedTuple

import numpy as np

_CHUNK_LENGTHS = {4: 509, 8: 251}  # by item size: the largest primes that fit the registers
_RUN = 4  # neighbours that move as one item, which makes a strided copy cheaper
_FEWEST_CHUNKS = 3
_MOST_CHUNKS = 64  # the merging passes of a column sort grow with this


@functools.cache
def long_sorts_are_slow() -> bool:
    """Timed once, since NumPy does not say. The ratio is about 2 on most processors and 12 on Zen 4."""
    values = np.random.default_rng(0).random(16384, np.float32)
    long, short = (
        min(timeit.repeat(functools.partial(np.sort, rows), number=1, repeat=5))
        for rows in (values, values.reshape(-1, 256))
    )
    return long > 5 * short


def chunk_count(rows: np.ndarray) -> int:
    """How many short sorts cover a row, or 0 if they would not pay."""
    count = math.ceil(rows.shape[1] / _CHUNK_LENGTHS.get(rows.itemsize, math.inf))
    return count if count >= _FEWEST_CHUNKS and long_sorts_are_slow() else 0


def suits_column_sort(rows: np.ndarray) -> bool:
    return 0 < chunk_count(rows) <= _MOST_CHUNKS


def column_sort(rows: np.ndarray) -> np.ndarray:
    """The sorted rows, NaN last, after Leighton (1985)."""
    (batch, n), length = rows.shape, _CHUNK_LENGTHS[rows.itemsize]
    chunks, dealt = np.empty((2, batch, -(-n // length), length), rows.dtype)
    flat = chunks.reshape(batch, -1)
    flat[:, :n], flat[:, n:] = rows, np.nan if rows.dtype.kind == "f" else np.iinfo(rows.dtype).max
    chunks.sort()
    # Dealt like cards, the chunks become nearly alike, so interleaving them leaves each value near its place.
    dealt[...] = flat.reshape(batch, length, -1).swapaxes(1, 2)
    dealt.sort()
    flat.reshape(batch, length, -1)[...] = dealt.swapaxes(1, 2)

    start = 0
    while True:  # sort blocks, shifted by half each time, until they meet in order; twice is usual
        stop = flat.shape[1] - (length - start) % length
        flat[:, start:stop].reshape(batch, -1, length).sort()
        seam = start or length
        before, after = flat[:, seam - 1 : -1 : length], flat[:, seam::length]
        if ((before <= after) | (after != after)).all():
            return flat[:, :n]
        start = length // 2 - start


class Window(NamedTuple):
    """What is left of each row without `skipped` values up to `floor`, and others from `ceiling` on."""

    values: np.ndarray
    skipped: int
    floor: np.ndarray
    ceiling: np.ndarray


def window(rows: np.ndarray, first: int, last: int) -> Window | None:
    """A small part of each row that very likely holds the sorted indices first to last, if there is one."""
    (batch, n), count = rows.shape, chunk_count(rows)
    length = n // count // _RUN * _RUN
    start = max(0, first * length // n - _margin(first / n, length, count))
    stop = min(length, last * length // n + 1 + _margin(last / n, length, count))
    if 3 * (stop - start) > length:
        return None
    # Chunks that stride through the row are alike even if it has a trend.
    runs = rows[:, : count * length].view(f"V{_RUN * rows.itemsize}").reshape(batch, -1, count)
    chunks = runs.swapaxes(1, 2).copy().view(rows.dtype)
    chunks.sort()
    return Window(
        np.concatenate([chunks[..., start:stop].reshape(batch, -1), rows[:, count * length :]], axis=1),
        start * count,
        chunks[..., max(start - 1, 0) : start].max(axis=(1, 2), initial=-np.inf),
        chunks[..., stop : stop + 1].min(axis=(1, 2), initial=np.inf),
    )


def _margin(share: float, length: int, count: int) -> int:
    """How far a quantile's place strays in any of the chunks, in all but about one row in 500."""
    return 2 + int(math.sqrt(2 * math.log(100 * count) * length * share * (1 - share)))
