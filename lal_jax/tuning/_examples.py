"""The held-out examples: which of a point's losses count, and in what clusters."""

from __future__ import annotations

import math

import jax
import numpy as np

from lal_jax._core import bounds, inputs, ranks
from lal_jax._core.inputs import ArrayLike, LabelsLike
from lal_jax._runs import storage


class Examples:
    """The mask and the clusters are read once the shape of the losses is known."""

    def __init__(
        self,
        where: ArrayLike | None = None,
        clusters: LabelsLike | None = None,
        max_size: ArrayLike | None = None,
    ) -> None:
        if clusters is None:
            bounds.refuse_unclustered(max_size)
        inputs.check_aligned({"where": where, "clusters": clusters}, {})
        self.where, self.clusters, self.max_size = where, clusters, max_size
        self.shape: tuple[int, ...] | None = None
        self.first = ""  # the point that gave that shape
        self.blank = ranks.Sample(np.zeros(0))

    def check(self, shape: tuple[int, ...], point: str) -> None:
        """Adopt the shape of the first losses, and hold all others to it."""
        if self.shape is None:
            self.blank = self._read(shape)
            self.shape, self.first = shape, point
        if shape != self.shape:
            raise ValueError(
                f"losses_fn must score the same examples for every point, but gave the shape {self.shape} at "
                f"{self.first} and {shape} at {point}."
            )

    def sample(self, losses: np.ndarray) -> ranks.Sample:
        """Of losses with a leading axis of points."""
        self.check(losses.shape[1:], "a point in the checkpoint")
        mask = None if self.blank.mask is None else self.blank.mask[None]
        return self.blank._replace(losses=losses.reshape(len(losses), -1), mask=mask)

    def digest(self) -> str:
        given = {"where": self.where, "clusters": self.clusters, "max_size": self.max_size}
        return storage.data_digest([inputs.to_numpy(value, name)[0] for name, value in given.items()])

    def warn_of_sizes(self, losses: np.ndarray) -> None:
        """As `cluster_limit` would of these losses, if large clusters have high ones."""
        if self.clusters is not None:
            self._clustered(losses)

    def _read(self, shape: tuple[int, ...]) -> ranks.Sample:
        is_plain = self.where is None and self.clusters is None
        if not shape or not math.prod(shape) or (is_plain and len(shape) > 1):
            advice = (
                " For dependent losses, such as a text's tokens', pass clusters=." if len(shape) > 1 else ""
            )
            raise ValueError(
                "losses_fn must return one loss for each held-out example, as (n,); "
                f"got shape {shape}.{advice}"
            )
        zeros = np.zeros(shape, np.float32)
        if self.clusters is None:
            return jax.device_get(ranks.as_sample(zeros, axis=None, where=self.where))
        return jax.device_get(self._clustered(zeros))

    def _clustered(self, losses: np.ndarray) -> ranks.Sample:
        where, clusters = self.where, self.clusters
        if not isinstance(clusters, str):
            labels = inputs.as_categories(clusters, "clusters")
            clusters = inputs.with_ndim(labels, max(losses.ndim, labels.ndim))
        elif losses.ndim > 2:
            raise ValueError(
                f'clusters="rows" needs losses of (clusters, members), got shape {losses.shape}.'
            )
        sample, grouping = bounds.as_clustered(losses, clusters, self.max_size, where=where, allow_nan=True)
        return sample._replace(clusters=grouping)
