"""The points of a search: every combination, or a random spread."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax.parallel._columns import Points, as_points
from lal_jax.parallel._static import Static

_MOST_POINTS = 10**8
_SOBOL_BITS = 30


def grid(**axes: PyTree) -> dict[str, Any]:
    """Every combination of the axes' values, as flat columns. The last axis changes fastest.

    Args:
        **axes: For each name: a list, an array (of PRNG keys too), a pytree of arrays with one value in each
            row, or a `static` column.

    Returns:
        A dict of columns, with one row for each point.

    Examples:
        >>> points = lal.grid(optimizer=["adam", "sgd"], seed=range(2))
        >>> points["optimizer"].tolist(), points["seed"].tolist()
        (['adam', 'adam', 'sgd', 'sgd'], [0, 1, 0, 1])
    """
    if not axes:
        raise ValueError("grid needs at least one axis, as in grid(rate=[0.1, 0.01]).")
    values = [_as_axis(axis, name) for name, axis in axes.items()]
    lengths = [axis.length for axis in values]
    _check_count(math.prod(lengths), "Use fewer values.")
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
    _check_count(n_points, "Use fewer.")
    sobol = qmc.Sobol(len(axes), bits=_SOBOL_BITS, seed=np.random.default_rng(programs.to_host(key)))
    shares = sobol.random_base2((n_points - 1).bit_length())[:n_points] + 0.5 ** (_SOBOL_BITS + 1)  # never 0
    by_name = dict(zip(sorted(axes), shares.T, strict=True))
    return {name: _drawn(axis, by_name[name], name) for name, axis in axes.items()}


def _drawn(axis: Any, shares: np.ndarray, name: str) -> Any:
    if not _is_distribution(axis):
        choices = _as_axis(axis, name)
        return column_of(choices, (shares * choices.length).astype(int))
    values = np.asarray((getattr(axis, "ppf", None) or axis.icdf)(shares[:, None]))
    if values.shape != (len(shares), 1) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a distribution of one number, with valid parameters.")
    is_whole = hasattr(axis, "pmf") and np.all(axis.pmf(values) > 0) and np.all(values % 1 == 0)
    return jnp.asarray(inputs.as_rows(values[:, 0].astype(int if is_whole else float), name)[0])


def _is_distribution(axis: object) -> bool:
    return hasattr(axis, "ppf") or hasattr(axis, "icdf")


def _as_axis(axis: Any, name: str) -> Points:
    """A list is one value after another, whatever they are. As a pytree it would be read across."""
    if _is_distribution(axis):
        raise TypeError(f"{name} is a distribution. Use random_grid, or list its values.")
    if (
        np.isscalar(axis)
        or axis is None
        or (callable(axis) and not any(hasattr(x, "shape") for x in jax.tree.leaves(axis)))
        or hasattr(axis, "rvs")
        or isinstance(axis, set)
    ):
        raise TypeError(f"{name} must be a list of values, got {axis!r}. Put a single value in brackets.")
    if (
        isinstance(axis, list)
        and axis
        and all(hasattr(x, "shape") and not isinstance(x, str | type) for x in axis)
    ):
        axis = jnp.stack(axis) if any(isinstance(x, jax.Array) for x in axis) else inputs.as_array(axis, name)
    elif isinstance(axis, tuple) and np.isscalar(next(iter(axis), 0)):
        axis = list(axis)
    return as_points(inputs.as_array(axis, name) if inputs.is_frame(axis) else axis, name)


def column_of(axis: Points, index: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x if isinstance(x, Static) else jnp.asarray(x), axis.take(index).whole())


def _check_count(points: int, advice: str) -> None:
    if points > _MOST_POINTS:
        raise ValueError(
            f"This grid would have {points:,} points, and at most {_MOST_POINTS:,} fit. {advice}"
        )
