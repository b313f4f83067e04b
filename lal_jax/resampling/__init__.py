"""Cross-validation, the bootstrap, and tests that compare models. Your functions must be written in JAX."""

from lal_jax._core.inputs import Folds
from lal_jax._core.ranks import Interval
from lal_jax.resampling._autocovariance import optimal_block_length
from lal_jax.resampling._bootstrap import bootstrap
from lal_jax.resampling._bootstrap_result import Bootstrap
from lal_jax.resampling._confidence_set import ModelSet, model_confidence_set
from lal_jax.resampling._cross_validate import CrossValidation, cross_validate
from lal_jax.resampling._forecasts import Comparison, diebold_mariano
from lal_jax.resampling._model_based import parametric_bootstrap, residual_bootstrap
from lal_jax.resampling._splits import (
    k_fold,
    leave_future_out,
    leave_group_out,
    leave_one_out,
    random_splits,
)
from lal_jax.resampling._tests import Significance, paired_test, permutation_test

# isort: split
# `trial` builds on these. They are not for users.
from lal_jax.resampling._bootstrap import resample_rows as resample_rows
from lal_jax.resampling._bootstrap_result import exact_error as exact_error
from lal_jax.resampling._bootstrap_result import skewness as skewness
from lal_jax.resampling._data import as_data as as_data

__all__ = [
    "Bootstrap",
    "Comparison",
    "CrossValidation",
    "Folds",
    "Interval",
    "ModelSet",
    "Significance",
    "bootstrap",
    "cross_validate",
    "diebold_mariano",
    "k_fold",
    "leave_future_out",
    "leave_group_out",
    "leave_one_out",
    "model_confidence_set",
    "optimal_block_length",
    "paired_test",
    "parametric_bootstrap",
    "permutation_test",
    "random_splits",
    "residual_bootstrap",
]
