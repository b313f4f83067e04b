"""A bootstrap's scheme as the plain values that its pickle holds."""

from __future__ import annotations

from typing import Any

from lal_jax._core import inputs, programs
from lal_jax.resampling._data import trace_statistic
from lal_jax.resampling._schemes import MeanScheme, Statistic, StatisticScheme, trace_jackknives

_LOST = "so this result keeps its numbers, but gives only basic and percentile intervals."


def to_plain(scheme: MeanScheme | StatisticScheme) -> dict[str, Any] | None:
    if isinstance(scheme, MeanScheme):
        return {**vars(scheme), "statistic": None}
    try:
        statistic, *jackknives = map(
            programs.to_stored, (scheme.statistic.whole, *scheme.statistic.jackknives)
        )
    except (ValueError, NotImplementedError) as error:
        inputs.warn(f"The statistic cannot be stored ({error}), {_LOST}")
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
        traced, *others = (programs.from_stored(*x) for x in (statistic, *fields["jackknives"]))
    except ImportError as error:
        inputs.warn(f"The stored statistic needs a package that is not installed ({error}), {_LOST}")
        return None
    except Exception as error:  # JAX names no error for StableHLO that it no longer reads
        inputs.warn(f"The stored statistic cannot run on this JAX, or in this precision ({error}), {_LOST}")
        return None
    return StatisticScheme(
        seeds, data, Statistic(traced, tuple(others)), fields["paired"], fields["no_jackknife"]
    )
