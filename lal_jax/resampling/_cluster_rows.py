"""Clustered rows as one row for each cluster, which the other methods can then resample."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import ArrayLike, LabelsLike
from lal_jax.resampling._data import as_data


def cluster_table(
    clusters: LabelsLike, where: ArrayLike | None, data: object, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The flat rows of each cluster's members, padded to (clusters, largest size); which are real; and their
    axes.

    The labels go along the data's first axes.
    """
    ndim = 2 if isinstance(clusters, str) else max(np.ndim(cast(Any, clusters)), 1)
    found = inputs.as_clusters(clusters, data if len(shape) == ndim else None, shape[:ndim], "data")
    mask = inputs.as_mask(where, shape[:ndim])
    inputs.require_concrete(
        "clusters and where set a shape here, so they cannot be traced. Close over them.", found.codes, mask
    )
    rows = np.flatnonzero(np.broadcast_to(True if mask is None else mask, shape[:ndim]))
    rows = rows[np.argsort(found.codes[rows], kind="stable")]
    _, starts, sizes = np.unique(found.codes[rows], return_index=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError(f"There must be at least 2 clusters, got {len(sizes)}.")
    programs.check_fits(
        8 * len(sizes) * int(sizes.max()),
        "Padding every cluster to the largest",
        "Split or thin the largest.",
    )
    places = np.arange(sizes.max())
    return rows[starts[:, None] + np.minimum(places, sizes[:, None] - 1)], places < sizes[:, None], ndim


def by_cluster(
    statistic: Callable[..., ArrayLike], data: tuple[Any, ...], clusters: LabelsLike, where: ArrayLike | None
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A statistic of whole clusters, and its data."""
    inputs.check_aligned(
        {"clusters": clusters, "where": where} | {f"data[{i}]": x for i, x in enumerate(data)}
    )
    arrays = as_data(data, allow_nan=True)
    table, real, ndim = cluster_table(clusters, where, None, arrays[0].shape)
    if any(x.shape[:ndim] != arrays[0].shape[:ndim] for x in arrays):
        raise ValueError(f"data must all begin with the clusters' axes, {arrays[0].shape[:ndim]}.")
    padded = as_data(tuple(x.reshape(-1, *x.shape[ndim:])[table] for x in arrays))
    if (statistic is jnp.mean or statistic is np.mean) and len(padded) == 1:
        values = inputs.as_floats(padded[0], "data").reshape(*table.shape, -1).mean(axis=2)
        return _ratio, (jnp.sum(values, axis=1, where=real), real.sum(axis=1).astype(values.dtype))

    def flat(rows: jax.Array) -> jax.Array:
        return rows.reshape(-1, *rows.shape[2:])

    if real.all():
        return lambda *drawn: statistic(*map(flat, drawn)), padded
    try:
        inspect.signature(statistic).bind(*padded, where=None)
    except TypeError:
        raise TypeError(
            "The clusters differ in size, so their resamples are padded. statistic must take where=, a "
            "mask of the real rows."
        ) from None
    return lambda mask, *drawn: statistic(*map(flat, drawn), where=flat(mask)), (real, *padded)


def _ratio(totals: jax.Array, sizes: jax.Array) -> jax.Array:
    return totals.sum() / sizes.sum()
