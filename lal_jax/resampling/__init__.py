"""Cross-validation, the bootstrap and permutation tests, all of which compile."""

from lal_jax._core.guarantees import Interval
from lal_jax._core.inputs import Folds
from lal_jax.resampling._bootstrap import Bootstrap, bootstrap
from lal_jax.resampling._cross_validate import CrossValidation, cross_validate
from lal_jax.resampling._folds import (
    k_fold,
    leave_future_out,
    leave_group_out,
    leave_one_out,
    random_splits,
)
from lal_jax.resampling._model_based import parametric_bootstrap, residual_bootstrap
from lal_jax.resampling._tests import Significance, paired_test, permutation_test

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Folds",
    "Interval",
    "Significance",
    "bootstrap",
    "cross_validate",
    "k_fold",
    "leave_future_out",
    "leave_group_out",
    "leave_one_out",
    "paired_test",
    "parametric_bootstrap",
    "permutation_test",
    "random_splits",
    "residual_bootstrap",
]
