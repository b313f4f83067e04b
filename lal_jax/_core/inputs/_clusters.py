"""Which examples belong together."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lal_jax._core.inputs._alignment import check_aligned
from lal_jax._core.inputs._arrays import as_array
from lal_jax._core.inputs._categories import as_categories
from lal_jax._core.inputs._checks import is_concrete
from lal_jax._core.inputs._types import AnyArray, LabelsLike


class Clusters(NamedTuple):
    """Each example's cluster, from 0 to size - 1, over the data's last `ndim` axes, flattened.

    A traced label that is NaN has the code -1.
    """

    codes: AnyArray
    size: int  # the number of clusters, or for traced labels a bound on it
    ndim: int


def as_clusters(clusters: LabelsLike, data: object, shape: tuple[int, ...], name: str) -> Clusters:
    """From labels of any kind that broadcast to the data's last axes, or "rows" for padded data."""
    advice = 'Pass a label for each example, or clusters="rows" for a padded (clusters, members) array.'
    if clusters is None or isinstance(clusters, str):
        if clusters == "rows":
            advice = (
                '"rows" needs a padded (clusters, members) array. Otherwise pass a label for each example.'
            )
        if clusters != "rows" or len(shape) < 2:
            raise ValueError(f"clusters is {clusters!r}, and {name} has shape {shape}. {advice}")
        return Clusters(np.repeat(np.arange(shape[-2], dtype=np.int32), shape[-1]), shape[-2], 2)
    check_aligned({name: data, "clusters": clusters}, {})
    concrete = is_concrete(clusters)
    labels = _as_labels(clusters, len(shape)) if concrete else as_array(clusters, "clusters")
    own = shape[len(shape) - labels.ndim :]
    if not 0 < labels.ndim <= len(shape) or any(
        a not in (1, b) for a, b in zip(labels.shape, own, strict=True)
    ):
        raise ValueError(f"clusters has shape {labels.shape}, and {name} has {shape}. {advice}")
    codes: Any
    if not concrete:
        codes, size = jnp.unique(labels, return_inverse=True, size=labels.size)[1], labels.size
        codes = jnp.where(jnp.isnan(labels), -1, codes.reshape(labels.shape))
    elif labels.dtype == object:
        places: dict[Any, int] = {}
        codes, size = (
            np.array([places.setdefault(x, len(places)) for x in np.asarray(labels).flat]),
            len(places),
        )
    else:
        names, codes = np.unique(labels, return_inverse=True)
        size = len(names)
    xp = np if concrete else jnp
    return Clusters(
        xp.broadcast_to(codes.reshape(labels.shape), own).ravel().astype(np.int32), size, labels.ndim
    )


def _as_labels(clusters: Any, ndim: int) -> np.ndarray:
    """A label may be a tuple, such as (site, patient), where that cannot be taken for a row of labels."""
    listed = ndim == 1 and isinstance(clusters, list) and {type(x) for x in clusters} == {tuple}
    if not listed and getattr(clusters, "nlevels", 1) == 1:
        return as_categories(clusters, "clusters")
    parts = [as_categories(list(part), "clusters").tolist() for part in zip(*clusters, strict=True)]
    return np.fromiter(zip(*parts, strict=True), object)
