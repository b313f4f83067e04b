"""Which of several null hypotheses to reject, with any false rejection having probability at most alpha.

Each takes p-values `(H,)` and levels `(L,)`, in NumPy or JAX, and gives `(H, L)`.
"""

from __future__ import annotations

import numpy as np

from lal_jax._core import order
from lal_jax._core.inputs import AnyArray


def bonferroni(p: AnyArray, alpha: AnyArray) -> AnyArray:
    return p[:, None] * len(p) <= alpha[None]


def holm(p: AnyArray, alpha: AnyArray) -> AnyArray:
    rising, left = _argsort(p), np.arange(len(p), 0, -1).astype(p.dtype)
    return _in_order((p[rising] * left)[:, None] <= alpha[None], rising)


def fixed_sequence(p: AnyArray, alpha: AnyArray, by: AnyArray | None = None) -> AnyArray:
    """In the order of the rows, or of rising `by`."""
    sequence = np.arange(len(p)) if by is None else _argsort(by)
    return _in_order(p[sequence][:, None] <= alpha[None], sequence)


def _in_order(passes: AnyArray, sequence: AnyArray) -> AnyArray:
    """Each hypothesis is rejected only if all before it were."""
    return ((~passes).cumsum(axis=0) == 0)[_argsort(sequence)]


def _argsort(values: AnyArray) -> AnyArray:
    return np.argsort(values, kind="stable") if isinstance(values, np.ndarray) else order.argsort(values)
