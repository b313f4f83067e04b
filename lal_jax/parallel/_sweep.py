"""One compiled program over a grid of hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax.parallel._devices import (
    Layout,
    choose_mesh,
    each_round,
    join_rounds,
    lay_out,
    on_each_device,
    share,
)

_MOST_POINTS = 10**8


def grid(**axes: Any) -> dict[str, Any]:
    """Every combination of the axes' values, as flat arrays. The last axis changes fastest.

    An axis is a list, an array (of PRNG keys too) or a pytree of arrays, with one value in each row.

    >>> points = lal.grid(width=[8, 16], seed=range(3))
    >>> points["width"].tolist(), points["seed"].tolist()
    ([8, 8, 8, 16, 16, 16], [0, 1, 2, 0, 1, 2])
    """
    if not axes:
        raise ValueError("grid needs at least one axis, as in grid(rate=[0.1, 0.01]).")
    values, lengths = zip(*(inputs.as_rows(_stacked(axis), name) for name, axis in axes.items()), strict=True)
    if (points := math.prod(lengths)) > _MOST_POINTS:
        raise ValueError(
            f"This grid would have {points:,} points, and at most {_MOST_POINTS:,} fit. Use fewer values."
        )
    indices = np.unravel_index(np.arange(points), lengths)
    return {name: _take(axis, index) for name, axis, index in zip(axes, values, indices, strict=True)}


def sweep(
    fn: Callable[..., Any],
    grid: Any,
    *shared: Any,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """Stack `fn(point, *shared)` over the points of a grid, compiled once and spread over all devices.

    `grid` is any pytree of arrays with one point in each row. `shared` holds the arrays that all points use.
    A device vectorises at most `batch_size` points at once; the default follows the size of `fn`'s arrays.
    Points never mix, so one that diverges spoils only its own row.

    >>> lal.sweep(lambda point, x: point["scale"] * x.sum(), lal.grid(scale=[1.0, 2.0]), jnp.ones(3)).tolist()
    [3.0, 6.0]
    """
    programs.check_function(fn, "fn")
    points, length = inputs.as_rows(
        {name: grid[name] for name in grid.columns} if inputs.is_frame(grid) else grid, "grid"
    )
    shared = inputs.as_shared(shared)
    point = jax.tree.map(lambda x: programs.like(x, x.shape[1:]), points)
    layout, fn = lay_out(fn, point, shared, length, batch_size, choose_mesh(mesh, (points, shared)), progress)
    inputs.warn_if_integers_wrap(fn, points, shared)
    arguments = share(layout, (fn, points, shared))
    rounds = each_round(layout, lambda start: _run_round(layout, start, *arguments), length, progress)
    return join_rounds(list(rounds), length)


def _stacked(axis: Any) -> Any:
    """A list is one value after another, whatever they are. As a pytree it would be read across."""
    if isinstance(axis, list) and axis and all(hasattr(value, "shape") for value in axis):
        return (
            jnp.stack(axis) if any(isinstance(x, jax.Array) for x in axis) else inputs.as_array(axis, "axis")
        )
    return list(axis) if isinstance(axis, tuple) and np.isscalar(next(iter(axis), 0)) else axis


def _take(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], rows)


@programs.jit_traced("layout")
def _run_round(layout: Layout, *arguments: Any) -> Any:
    def work(first: jax.Array, start: jax.Array, fn: programs.Traced, points: Any, shared: Any) -> Any:
        last = len(jax.tree.leaves(points)[0]) - 1
        indices = jnp.minimum(start + jnp.asarray(first, int) + jnp.arange(layout.per_device), last)
        return programs.map_blocks(lambda point: fn(point, *shared), _take(points, indices), layout.block)

    results = on_each_device(layout, work, *arguments)
    return jax.tree.map(lambda x: x.reshape(layout.per_round, *x.shape[2:]), results)
