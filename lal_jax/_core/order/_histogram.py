"""Shorten long rows to the few bins of a histogram that hold the wanted order statistics."""

from __future__ import annotations

import numpy as np

_BINS_PER_RANK = 128
_SAMPLE_SIZE = 256


def sieve(rows: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shorter rows and new indices that select the same values, in rows without NaN."""
    width = min(_BINS_PER_RANK * max(indices.shape[1], 32), rows.shape[1])
    bins = _bins(rows, width)
    sizes = np.bincount(bins.ravel(), minlength=len(rows) * width)
    ends = sizes.cumsum()
    places = indices + np.arange(0, rows.size, rows.shape[1])[:, None]  # as if the rows were laid end to end
    holders = ends.searchsorted(places, "right")
    wanted = np.zeros(len(sizes), bool)
    wanted[holders] = True
    kept = np.flatnonzero(wanted.take(bins))

    kept_ends = (sizes * wanted).reshape(-1, width).cumsum(axis=1)
    counts = kept_ends[:, -1:]
    shorter = np.full((len(rows), counts.max()), np.inf, rows.dtype)
    shorter[np.arange(shorter.shape[1]) < counts] = rows.take(kept)
    return shorter, places - ends[holders] + kept_ends.take(holders)


def _bins(rows: np.ndarray, width: int) -> np.ndarray:
    """Bin numbers that never fall as the values rise, `width` for each row.

    The bits of a positive float grow like its logarithm. Measured from just below the least values, that
    suits skewed and even losses alike. A misleading sample only makes the bins uneven.
    """
    integer, info = np.dtype(f"int{8 * rows.itemsize}"), np.finfo(rows.dtype)
    sample = np.sort(rows[:, :: rows.shape[1] // _SAMPLE_SIZE | 1])
    finite = np.isfinite(sample)
    least = sample.min(axis=1, keepdims=True, where=finite, initial=info.max)
    most = sample.max(axis=1, keepdims=True, where=finite, initial=info.min)
    with np.errstate(all="ignore"):
        origin = 2 * least - sample[:, sample.shape[1] // 16, None]
        origin[~np.isfinite(origin)] = 0
        low, high, bits = ((values - origin).view(integer) for values in (least, most, rows))
    low = np.maximum(low, 0)  # negative floats read as negative integers, and share the first bin
    high = np.maximum(high, low)
    shift = np.frexp((high - low) // (width - 1))[1].astype(integer)
    bits.clip(low, high, out=bits)
    bits >>= shift
    offsets = width * np.arange(len(rows), dtype=integer)[:, None] - (low >> shift)
    return np.add(bits, offsets, out=np.empty(rows.shape, np.intp))
