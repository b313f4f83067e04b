"""Two models' scores on the same observations."""

from __future__ import annotations

import numpy as np

from lal_jax._core.inputs._alignment import check_aligned
from lal_jax._core.inputs._arrays import as_floats, as_present, common_dtype
from lal_jax._core.inputs._checks import require_no_nan
from lal_jax._core.inputs._shapes import as_mask, both_masks
from lal_jax._core.inputs._types import AnyArray, ArrayLike


def as_paired_scores(
    scores_a: ArrayLike, scores_b: ArrayLike, where: ArrayLike | None = None
) -> tuple[AnyArray, AnyArray, AnyArray | None]:
    """The scores, ready to subtract, and the pairs to use. Host float64 stays so, to keep small gaps."""
    check_aligned({"scores_a": scores_a, "scores_b": scores_b, "where": where}, {})
    (a, in_a), (b, in_b) = as_present(scores_a, "scores_a"), as_present(scores_b, "scores_b")
    if a.shape != b.shape:
        raise ValueError(
            f"scores_a and scores_b must be paired, but their shapes are {a.shape} and {b.shape}."
        )
    mask = both_masks(as_mask(where, a.shape), both_masks(in_a, in_b))
    require_no_nan(a, "scores_a", mask)
    require_no_nan(b, "scores_b", mask)
    if all(isinstance(x, np.ndarray) and x.dtype.itemsize == 8 for x in (a, b)):
        return np.asarray(a, np.float64), np.asarray(b, np.float64), mask
    a, b = common_dtype(as_floats(a, "scores_a"), as_floats(b, "scores_b"))
    return a, b, mask
