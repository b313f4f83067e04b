"""The points of a search: every combination, or a random spread."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax.parallel._axes import as_axis, is_distribution
from lal_jax.parallel._columns import Points, as_points, axis_names, rows_by_value
from lal_jax.parallel._mixed import Gap, Mixed, rows_as_columns
from lal_jax.parallel._static import Static, is_array, static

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
    return {name: column_of(axis, index) for name, axis, index in zip(axes, values, indices, strict=True)}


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
    distinct = len(rows_by_value([x.codes if isinstance(x, Static) else x for x in jax.tree.leaves(points)]))
    if distinct < n_points:
        inputs.warn(
            f"Only {distinct:,} of the {n_points:,} points are distinct, as every axis has few values. "
            "For each combination once, use lal.grid."
        )


def _drawn(axis: Any, shares: np.ndarray, name: str) -> Any:
    if not is_distribution(axis):
        choices = as_axis(axis, name)
        return column_of(choices, (shares * choices.length).astype(int))
    values = np.asarray((getattr(axis, "ppf", None) or axis.icdf)(shares[:, None]))
    if values.shape != (len(shares), 1) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a distribution of one number, with valid parameters.")
    is_whole = np.all(values % 1 == 0) and hasattr(axis, "pmf") and _has_masses(axis, values)
    return jnp.asarray(inputs.as_rows(values[:, 0].astype(int if is_whole else float), name)[0])


def _has_masses(distribution: Any, values: np.ndarray) -> bool:
    try:
        return bool(np.all(distribution.pmf(values) > 0))
    except RecursionError:  # from the transformed distributions of SciPy 1.17
        return False


def column_of(axis: Points, index: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x if isinstance(x, Static) else jnp.asarray(x), axis.take(index).whole())


def join(*grids: PyTree) -> dict[str, Any]:
    """One grid with the points of several, in order. An axis that a part lacks is None there.

    This gives conditional axes, which stay vectorised where they have values.

    Args:
        *grids: From `grid`, `random_grid` or `join`; or frames, dicts of columns, or lists of dicts.

    Returns:
        A dict of columns, with one row for each point.

    Examples:
        >>> points = lal.join(lal.grid(optimizer=["adam"]), lal.grid(optimizer=["sgd"], momentum=[0.5, 0.9]))
        >>> points["momentum"].tolist()
        [None, 0.5, 0.9]
    """
    grids = tuple(map(rows_as_columns, grids))
    parts = [as_points(part, "grid") for part in grids]
    if not parts or not all(isinstance(part.arrays, dict) for part in parts):
        raise TypeError(
            "join takes one or more grids with named axes, as in join(lal.grid(...), lal.grid(...))."
        )
    inputs.require_concrete(
        "join lists the points on the host. Make the grid outside jit.", [x.arrays for x in parts]
    )
    inputs.check_size(sum(part.length for part in parts), "the number of points in a grid")
    names = dict.fromkeys(name for part in grids for name in axis_names(part))
    return {
        name: _joined([Points(x.arrays.get(name), x.statics.get(name), x.length) for x in parts])
        for name in names
    }


def _joined(parts: list[Points]) -> Any:
    columns = [part.whole() for part in parts]
    if all(is_array(x) for x in columns) and len({(x.shape[1:], x.dtype) for x in columns}) == 1:
        return jnp.concatenate(columns)
    values, vectorised = [], []
    for part, column in zip(parts, columns, strict=True):
        values += [None if (x := part.typed(row)) is Gap.ABSENT else x for row in range(part.length)]
        if isinstance(column, Mixed):
            vectorised += [column.kinds[code] is not None for code in column.codes]
        else:
            vectorised += [column is not None and not jax.tree.leaves(part.statics)] * part.length
    if not any(vectorised):
        return static(values)
    return Mixed(values, vectorised, tentative=any(isinstance(x, Mixed) and x.tentative for x in columns))
