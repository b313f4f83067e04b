"""The running mean of one quantity and its standard error, on the host in float64."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Mean(NamedTuple):
    """With the number of runs in it."""

    value: np.ndarray
    standard_error: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


class Moments:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.count = np.zeros(shape)
        self.n_finite = np.zeros(shape)
        self.mean = np.zeros(shape)  # of the finite values
        self.squares = np.zeros(shape)  # about that mean
        self.infinity = np.zeros(shape)  # the sum of the other values

    @np.errstate(all="ignore")
    def add(self, values: np.ndarray, is_used: np.ndarray) -> None:
        """The pairwise update of Chan, Golub and LeVeque. `is_used` has a flag for each run."""
        used = np.broadcast_to(is_used.reshape(-1, *[1] * len(self.shape)), values.shape)
        finite = used & np.isfinite(values)
        n_finite = finite.sum(axis=0)
        mean = np.where(finite, values, 0).sum(axis=0) / np.maximum(n_finite, 1)
        squares = np.square(np.where(finite, values - mean, 0)).sum(axis=0)

        gap = mean - self.mean
        share = n_finite / np.maximum(self.n_finite + n_finite, 1)
        self.squares = self.squares + squares + gap**2 * share * self.n_finite
        self.mean = self.mean + gap * share
        self.n_finite = self.n_finite + n_finite
        self.count = self.count + used.sum(axis=0)
        self.infinity = self.infinity + np.where(used & ~finite, values, 0).sum(axis=0)

    @np.errstate(all="ignore")
    def estimate(self) -> Mean:
        mean = np.where(self.count > 0, self.mean + self.infinity, np.nan)
        has_spread = (self.infinity == 0) & (self.count > 1)
        error = np.where(has_spread, np.sqrt(self.squares / self.count / (self.count - 1)), np.inf)
        return Mean(mean, np.where(np.isnan(mean), np.nan, error), self.count)
