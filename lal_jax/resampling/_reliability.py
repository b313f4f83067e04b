"""Warnings for data on which an approximate test misses its level. benchmarks/sizes.py measures it."""

from __future__ import annotations

import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray


def autocorrelations(series: AnyArray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`, averaged over the columns of (n, columns) that vary."""
    centred = _standardized(series)
    products = [float((centred[k:] * centred[:-k]).sum()) for k in range(1, lags + 1)]
    return np.array(products) / max(centred.size, 1)


def reach(correlation: float) -> float:
    """For an autoregression, a block or window of length b misses about reach / b of the variance."""
    return 2 * correlation / max(1 - correlation**2, 1e-9)


@inputs.when_concrete
def warn_if_skewed(differences: AnyArray, consequence: str) -> None:
    """A one-sided 5% test errs by about a ninth of the mean's skewness."""
    centred = _standardized(differences)
    if centred.size and abs((centred**3).mean(axis=0)).max() / len(centred) ** 0.5 > 0.25:
        inputs.warn(
            f"A few of the differences far outweigh the rest, so {consequence}. It needs a longer series."
        )


def _standardized(series: AnyArray) -> AnyArray:
    columns = inputs.fetched(series).astype(float).reshape(len(series), -1)
    spans = programs.array_module(columns).ptp(columns, axis=0, keepdims=True)
    varies = np.asarray(spans[0] > 0)
    columns = (columns - columns[:1])[:, varies] / spans[:, varies]  # which keeps float32's squares in range
    return (columns - columns.mean(axis=0, keepdims=True)) / columns.std(axis=0, keepdims=True)
