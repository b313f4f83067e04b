"""Sorting and selection of NumPy rows, each by the quickest exact method for its size and processor."""

from __future__ import annotations

import numpy as np

from lal_jax._core.order import _histogram, _short_sorts

_SHORT = 256  # rows this short sort faster than they partition
_LONG = 20_000  # rows this long repay a histogram


def sort_in_place(rows: np.ndarray) -> None:
    if _short_sorts.suits_column_sort(rows):
        rows[...] = _short_sorts.column_sort(rows)
    else:
        rows.sort()


def select(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The values at indices (R, L) of the sorted rows (R, n). A row that holds NaN gives NaN."""
    if not _short_sorts.chunk_count(rows):
        return _spread_nan(*_select_plainly(rows, indices))
    largest = rows.max(axis=1)  # first, since reading in order is the quickest way into the cache
    window = _short_sorts.window(rows, int(indices.min()), int(indices.max()))
    if window is None:
        return _spread_nan(_select_sieved(rows, indices), largest)
    selected = _select_sieved(window.values, indices - window.skipped)
    missed = (selected.min(axis=1) < window.floor) | (selected.max(axis=1) > window.ceiling)
    if missed.any():
        selected[missed] = _select_sieved(rows[missed], indices[missed])
    return _spread_nan(selected, largest)


def _select_sieved(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    if rows.shape[1] > max(_LONG, 32 * indices.shape[1]):
        rows, indices = _histogram.sieve(rows, indices)
    return _select_plainly(rows, indices)[0]


def _select_plainly(rows: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The selected values, and each row's largest, which is NaN if any is."""
    n, first = rows.shape[1], indices.min()
    if n > _SHORT and indices.shape[1] == 1 and (indices == first).all():
        upper = np.partition(rows, first)[:, first:]
        return upper[:, :1], upper.max(axis=1)
    if n > _SHORT and first > 2 * n // 3 and not _short_sorts.suits_column_sort(rows):
        rows, indices = np.partition(rows, first)[:, first:], indices - first  # only the tail needs sorting
    ordered = _short_sorts.column_sort(rows) if _short_sorts.suits_column_sort(rows) else np.sort(rows)
    if (indices == indices[:1]).all():
        return ordered[:, indices[0]], ordered[:, -1]
    return np.take_along_axis(ordered, indices, axis=1), ordered[:, -1]


def _spread_nan(selected: np.ndarray, largest: np.ndarray) -> np.ndarray:
    selected[np.isnan(largest)] = np.nan
    return selected
