"""The points of a search: every combination, or a random spread."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, Key, PyTree
from lal_jax._runs import grids
from lal_jax._runs.grids import Points, Static
from lal_jax.parallel._axes import as_axis, is_distribution

_SOBOL_BITS = 30


def grid(**axes: PyTree) -> dict[str, Any]:
    """Every combination of the axes' values, as flat columns. The last axis changes fastest.

    Args:
        **axes: For each name: a list or an iterator, with one point for each of its values; an array (of
            PRNG keys too), or a dict or other pytree of arrays, with one for each row; or a `static` column.

    Returns:
        A dict of columns, with one row for each point.

    Examples:
        >>> points = lal.grid(optimizer=["adam", "sgd"], seed=range(2))
        >>> points["optimizer"].tolist(), points["seed"].tolist()
        (['adam', 'adam', 'sgd', 'sgd'], [0, 1, 0, 1])
    """
    if not axes:
        raise ValueError("grid needs at least one axis, as in grid(rate=[0.1, 0.01]).")
    values = [as_axis(axis, name) for name, axis in axes.items()]
    lengths = [axis.length for axis in values]
    inputs.check_size(math.prod(lengths), "the number of points in a grid")
    indices = np.unravel_index(np.arange(math.prod(lengths)), lengths)
    columns = zip(axes, values, indices, strict=True)
    return {name: column_of(axis, index, name) for name, axis, index in columns}


def random_grid(key: Key, n_points: int, **axes: PyTree) -> dict[str, Any]:
    """Random points that spread more evenly than independent ones, from a scrambled Sobol sequence.

    Args:
        key: More points from the same key and axes begin with the same ones.
        n_points: The number of points. A power of 2 spreads best.
        **axes: For each name: a SciPy distribution, or equally likely choices as in `grid`.

    Returns:
        A dict of columns, with one row for each point.

    Examples:
        >>> from scipy import stats
        >>> rates = stats.loguniform(1e-4, 1)
        >>> points = lal.random_grid(jax.random.key(0), 8, rate=rates, optimizer=["adam", "sgd"])
        >>> int((points["rate"] < 1e-2).sum()), points["optimizer"].tolist().count("sgd")
        (4, 4)
    """
    from scipy.stats import qmc  # slow to import

    key, n_points = inputs.as_key(key), inputs.as_size(n_points, "n_points")
    if programs.is_transformed(key):
        raise TypeError(
            "random_grid draws on the host, so it cannot run under jit or vmap. Make the grid outside."
        )
    if not axes:
        raise ValueError(
            "random_grid needs at least one axis, as in rate=scipy.stats.loguniform(1e-4, 1e-1)."
        )
    sobol = qmc.Sobol(len(axes), bits=_SOBOL_BITS, seed=np.random.default_rng(programs.to_host(key)))
    shares = sobol.random_base2((n_points - 1).bit_length())[:n_points] + 0.5 ** (_SOBOL_BITS + 1)  # never 0
    by_name = dict(zip(sorted(axes), shares.T, strict=True))
    points = {name: _drawn(axis, by_name[name], name) for name, axis in axes.items()}
    if not any(
        is_distribution(axis) and jnp.issubdtype(points[name].dtype, jnp.floating)
        for name, axis in axes.items()
    ):
        _warn_of_repeats(points, n_points)
    return points


def _warn_of_repeats(points: dict[str, Any], n_points: int) -> None:
    distinct = len(
        grids.rows_by_value([x.codes if isinstance(x, Static) else x for x in jax.tree.leaves(points)])
    )
    if distinct < n_points:
        inputs.warn(
            f"Only {distinct:,} of the {n_points:,} points are distinct, as every axis has few values. "
            "For each combination once, use lal.grid."
        )


def _drawn(axis: Any, shares: np.ndarray, name: str) -> Any:
    if not is_distribution(axis):
        choices = as_axis(axis, name)
        return column_of(choices, (shares * choices.length).astype(int), name)
    values = np.asarray((getattr(axis, "ppf", None) or axis.icdf)(shares[:, None]))
    if values.shape != (len(shares), 1) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a distribution of one number, with valid parameters.")
    is_whole = np.all(values % 1 == 0) and hasattr(axis, "pmf") and _has_masses(axis, values)
    column = values[:, 0].astype(int if is_whole else float)
    return jnp.asarray(inputs.as_argument(column, name))


def _has_masses(distribution: Any, values: np.ndarray) -> bool:
    try:
        return bool(np.all(distribution.pmf(values) > 0))
    except RecursionError:  # from the transformed distributions of SciPy 1.17
        return False


def column_of(axis: Points, index: np.ndarray, name: str) -> Any:
    """These rows of an axis, as JAX's arrays."""

    def taken(values: Static | AnyArray) -> Static | jax.Array:
        if isinstance(values, Static):
            return values[index]
        column = jnp.asarray(grids.take_rows(inputs.as_argument(values, name), index))
        if values.dtype == np.float64 and column.dtype != np.float64:
            grids.remember_digits(column, np.asarray(values)[index])
        return column

    return jax.tree.map(taken, axis.whole())
