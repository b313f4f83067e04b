"""A bootstrap's scheme as the plain values that its pickle holds."""

from __future__ import annotations

import warnings
from typing import Any

from lal_jax._core import programs
from lal_jax.resampling._data import trace_statistic
from lal_jax.resampling._scheme import MeanScheme, Statistic, StatisticScheme, trace_jackknives

_LOST = "so this result keeps its numbers, but gives only basic and percentile intervals."


def to_plain(scheme: MeanScheme | StatisticScheme) -> dict[str, Any] | None:
    if isinstance(scheme, MeanScheme):
        return {**vars(scheme), "statistic": None}
    try:
        statistic, *jackknives = map(
            programs.to_bytes, (scheme.statistic.whole, *scheme.statistic.jackknives)
        )
    except (ValueError, NotImplementedError) as error:
        advice = "To store one that sorts with lal_jax, bootstrap it under lal.pure_xla()."
        warnings.warn(
            f"The statistic cannot be stored ({error}), {_LOST} {advice}", RuntimeWarning, stacklevel=3
        )
        return None
    return {**vars(scheme), "statistic": statistic, "jackknives": jackknives}


def from_plain(fields: dict[str, Any]) -> MeanScheme | StatisticScheme | None:
    seeds, data, statistic = fields["seeds"], fields["data"], fields["statistic"]
    if statistic is None:
        return MeanScheme(seeds, data)
    if callable(statistic):  # format 1, in which cloudpickle could store the function itself
        jackknives, failure = trace_jackknives(statistic, data, fields["paired"])
        return StatisticScheme(
            seeds, data, Statistic(trace_statistic(statistic, *data), jackknives), fields["paired"], failure
        )
    try:
        traced, *others = map(programs.from_bytes, (statistic, *fields["jackknives"]))
    except Exception as error:  # JAX names no error for StableHLO that it no longer reads
        warnings.warn(
            f"This JAX cannot read the stored statistic ({error}), {_LOST}", RuntimeWarning, stacklevel=3
        )
        return None
    return StatisticScheme(
        seeds, data, Statistic(traced, tuple(others)), fields["paired"], fields["no_jackknife"]
    )
