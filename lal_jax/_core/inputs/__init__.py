"""From what users pass to checked arrays, rounded toward the safe side."""

from lal_jax._core.inputs._arguments import as_key, as_rows, as_shared
from lal_jax._core.inputs._arrays import (
    AnyArray,
    ArrayLike,
    as_array,
    default_float,
    default_int,
    is_concrete,
    replicated,
)
from lal_jax._core.inputs._checks import (
    as_paired_scores,
    as_scalar,
    as_size,
    check_option,
    check_unbatched,
    is_distribution,
    is_label,
    is_nonnegative,
    require,
    require_finite,
    require_no_nan,
)
from lal_jax._core.inputs._floats import as_floats, common_dtype
from lal_jax._core.inputs._folds import Folds
from lal_jax._core.inputs._shapes import (
    as_mask,
    broadcast_shape,
    check_broadcasts_to,
    move_axis_last,
    with_ndim,
    with_trailing,
    zero_masked,
)
from lal_jax._core.inputs._warnings import UsageWarning, warn

__all__ = [
    "AnyArray",
    "ArrayLike",
    "Folds",
    "UsageWarning",
    "as_array",
    "as_floats",
    "as_key",
    "as_mask",
    "as_paired_scores",
    "as_rows",
    "as_scalar",
    "as_shared",
    "as_size",
    "broadcast_shape",
    "check_broadcasts_to",
    "check_option",
    "check_unbatched",
    "common_dtype",
    "default_float",
    "default_int",
    "is_concrete",
    "is_distribution",
    "is_label",
    "is_nonnegative",
    "move_axis_last",
    "replicated",
    "require",
    "require_finite",
    "require_no_nan",
    "warn",
    "with_ndim",
    "with_trailing",
    "zero_masked",
]
