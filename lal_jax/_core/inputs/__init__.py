"""From what users pass to checked arrays, rounded toward the safe side."""

from lal_jax._core.inputs._alignment import (
    check_aligned,
    check_columns,
    check_fitted_columns,
    remember_columns,
    remember_rows,
    remembered_columns,
)
from lal_jax._core.inputs._arguments import as_argument, as_key, as_rows, as_shared, check_leaves_aligned
from lal_jax._core.inputs._arrays import (
    Rounding,
    as_array,
    as_floats,
    as_present,
    common_dtype,
    default_float,
    default_int,
    is_container,
    is_frame,
    replicated,
    to_numpy,
)
from lal_jax._core.inputs._categories import (
    as_categories,
    as_class_indices,
    as_classes,
    is_numerals,
    is_text,
    positions,
)
from lal_jax._core.inputs._checks import (
    UsageWarning,
    all_infinite,
    as_scalar,
    check_option,
    check_unbatched,
    fetched,
    is_concrete,
    is_distribution,
    is_label,
    is_nonnegative,
    require,
    require_concrete,
    require_finite,
    require_no_nan,
    warn,
    warn_if,
    warn_of_no_spread,
    when_concrete,
    where_they_lie,
)
from lal_jax._core.inputs._clusters import Clusters, as_clusters
from lal_jax._core.inputs._folds import Folds
from lal_jax._core.inputs._labels import columns_of, labels_by_axis
from lal_jax._core.inputs._ownership import owned, reads_in_place
from lal_jax._core.inputs._pairs import as_paired_scores
from lal_jax._core.inputs._shapes import (
    as_axes,
    as_mask,
    both_masks,
    broadcast_shape,
    check_broadcasts_to,
    examples_last,
    is_zero_or_one,
    with_ndim,
    with_trailing,
    zero_masked,
)
from lal_jax._core.inputs._sizes import MOST, as_size, check_size
from lal_jax._core.inputs._types import AnyArray, ArrayLike, Axis, Key, LabelsLike, PyTree
from lal_jax._core.inputs._wrapping import warn_if_integers_wrap
