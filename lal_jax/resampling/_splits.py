"""Ways to split n rows into training and test rows."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Folds, Key, LabelsLike


def k_fold(key: Key, n: int, n_splits: int = 10) -> Folds:
    """Random folds whose sizes differ by at most 1.

    Args:
        key: Draws the splits.
        n: The number of rows.
        n_splits: The number of splits.

    Returns:
        `Folds`.
    """
    key, n = inputs.as_key(key), inputs.as_size(n, "n", minimum=2)
    n_splits = _at_most(inputs.as_size(n_splits, "n_splits", minimum=2), n, "n_splits")
    return Folds(jax.random.permutation(key, jnp.arange(n) % n_splits), n_splits, False)


def leave_one_out(n: int) -> Folds:
    """One fold for each row.

    Args:
        n: The number of rows.

    Returns:
        `Folds`.
    """
    n = inputs.as_size(n, "n", minimum=2)
    return Folds(jnp.arange(n), n, False)


def leave_group_out(groups: LabelsLike) -> Folds:
    """One fold for each group, in sorted order.

    Args:
        groups: `(n,)`: each row's label, which may be text.

    Returns:
        `Folds`.
    """
    inputs.require_concrete(
        "groups sets the number of folds, so it cannot be traced. Make the folds outside jit.", groups
    )
    values = inputs.as_categories(groups, "groups")
    if values.ndim != 1:
        raise ValueError(f"groups must be (n,), one for each row; got shape {values.shape}.")
    names, labels = np.unique(values, return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"groups must hold at least 2 distinct values, got {len(names)}.")
    return inputs.remember_rows(Folds(jnp.asarray(labels), len(names), False), groups)


def leave_future_out(n: int, n_splits: int = 10, *, min_train: int | None = None) -> Folds:
    """For rows in time order: blocks that are each predicted from their past.

    Args:
        n: The number of rows.
        n_splits: The number of splits.
        min_train: How many rows come before the first block. By default, about one block's worth.

    Returns:
        `Folds`.
    """
    n = inputs.as_size(n, "n", minimum=2)
    n_splits = _at_most(inputs.as_size(n_splits, "n_splits"), n - 1, "n_splits")
    first = (
        n - n_splits * (n // (n_splits + 1)) if min_train is None else inputs.as_size(min_train, "min_train")
    )
    later = n - _at_most(first, n - n_splits, "min_train")
    return Folds(jnp.asarray(np.r_[np.full(first, -1), np.arange(later) * n_splits // later]), n_splits, True)


def random_splits(key: Key, n: int, n_splits: int = 10, *, n_test: int) -> Folds:
    """Independent splits into training and test rows.

    Args:
        key: Draws the splits.
        n: The number of rows.
        n_splits: The number of splits.
        n_test: The number of test rows in each.

    Returns:
        `Folds`.
    """
    key = inputs.as_key(key)
    n = inputs.as_size(n, "n", minimum=2)
    n_splits = inputs.as_size(n_splits, "n_splits")
    programs.check_fits(16 * n * n_splits, f"{n_splits:,} splits of {n:,} rows", "Pass fewer n_splits.")
    tested = jnp.arange(n) < _at_most(inputs.as_size(n_test, "n_test"), n - 1, "n_test")

    def labels(split: jax.Array) -> jax.Array:
        return jnp.where(jax.random.permutation(jax.random.fold_in(key, split), tested), split, -1)

    return Folds(jax.vmap(labels)(jnp.arange(n_splits)), n_splits, False)


def _at_most(value: int, most: int, name: str) -> int:
    if value > most:
        raise ValueError(f"{name} must be at most {most} for this many rows, got {value}.")
    return value
