"""Limits and curves on a checked sample of losses. Every method's guarantee ends here."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, native, order, programs, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Axis, LabelsLike
from lal_jax._core.ranks._groups import Groups, as_groups, order_statistics_in_groups
from lal_jax._core.ranks._levels import as_future
from lal_jax._core.ranks._ranks import (
    Levels,
    calibration_sizes,
    limit_ranks,
    miscoverage_table,
)


@results.printable
class Curve(NamedTuple):
    """Every limit that a sample supports, with the chance that it fails.

    Attributes:
        limit: The limits, rising along the last axis.
        alpha: The chance that each fails.
    """

    limit: jax.Array
    alpha: jax.Array


class Clustering(Protocol):
    """Bundles of dependent losses, which have limits of their own. `bounds` makes them."""

    @property
    def codes(self) -> AnyArray: ...

    @property
    def size(self) -> int: ...

    def limits(self, sample: Sample, levels: Levels, candidates: int) -> jax.Array: ...

    def warn_if_too_few(self, limits: jax.Array, levels: Levels, candidates: int, parts: int) -> None: ...


class Sample(NamedTuple):
    """Losses along the last axis, perhaps with a mask, a bound for each row, and groups or clusters."""

    losses: AnyArray
    mask: AnyArray | None = None
    upper: AnyArray | None = None
    groups: Groups | None = None
    clusters: Clustering | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of its limits, without the levels' axes."""
        return self.losses.shape[:-1] + (() if self.groups is None else self.groups.numbers.shape)

    def grouped(self, groups: LabelsLike | None, n_groups: int | None, shape: tuple[int, ...] = ()) -> Sample:
        """`shape` is that of the examples' axes, if they were several."""
        mask = None if self.mask is None or groups is None else inputs.fetched(self.mask)
        used: Any = None if mask is None else mask.any(axis=tuple(range(mask.ndim - 1)))
        return self._replace(groups=as_groups(groups, n_groups, shape or self.losses.shape[-1:], used))

    def counts(self, level_ndim: int = 0) -> AnyArray:
        """The number of losses in each row or group, with room for the levels' axes."""
        *batch, n = self.losses.shape
        if self.groups is not None:
            return inputs.with_trailing(self.groups.sizes(self.mask, self.losses.ndim), level_ndim)
        if self.mask is None:
            return np.full((1,) * (len(batch) + level_ndim), n)
        marked = inputs.fetched(inputs.fetched(self.mask).sum(axis=-1))
        return inputs.with_trailing(marked * n if self.mask.shape[-1] == 1 else marked, level_ndim)

    def filled(self) -> AnyArray:
        """The losses, with masked ones moved past all others."""
        return (
            self.losses
            if self.mask is None
            else programs.array_module(self).where(self.mask, self.losses, np.inf)
        )

    def bound(self) -> jax.Array:
        """What stands for rank n + 1 in each row, as (..., 1); NaN where the losses contradict it."""
        xp = programs.array_module(self)
        if self.upper is None:
            return xp.full((1,) * self.losses.ndim, np.inf, self.losses.dtype)
        upper = self.upper.astype(self.losses.dtype)
        holds = xp.all(self.losses <= upper, axis=-1, keepdims=True, where=self.used())
        return xp.where(holds, upper, np.nan)

    def used(self) -> jax.typing.ArrayLike:
        return True if self.mask is None else self.mask


def as_sample(
    losses: ArrayLike,
    *,
    axis: Axis | Literal["last"] = "last",
    where: ArrayLike | None = None,
    upper: ArrayLike = math.inf,
    name: str = "losses",
    allow_nan: bool = False,
    maskable: bool = True,
    negated: bool = False,
    candidates: bool = False,
) -> Sample:
    """If the caller is not `maskable`, it reads no mask, so a NumPy masked array is refused.

    `candidates` says that it compares the rows. A caller that has no `axis` argument leaves that out.
    """
    has_axis = not isinstance(axis, str)
    axis = -1 if isinstance(axis, str) else axis
    values, present = inputs.as_present(losses, name) if maskable else (inputs.as_array(losses, name), None)
    if values.ndim == 0:
        raise ValueError(
            f"{name} is a single number. Pass one value for each example, not their mean, "
            "and check the order of the arguments."
        )
    if candidates and axis in (-1, (-1,)):
        warn_if_examples_in_rows(losses, values.shape, name)
    else:
        warn_if_transposed(losses, values.shape, axis, name, has_axis=has_axis)
    rounding: inputs.Rounding = "down" if negated else "up"
    mask = None
    if where is not None or present is not None:
        inputs.check_aligned({name: losses, "where": where}, {})
        values, mask = _masked(values, where, present, rounding)
    values = inputs.as_floats(values, name, rounding=rounding, given=losses)
    values = -values if negated else values
    if not allow_nan:
        inputs.require_no_nan(values, name, mask, losses)
    if not isinstance(axis, int) or axis != -1:
        shape, axes = values.shape, inputs.as_axes(axis, values.shape, name)
        values, mask = jax.tree.map(lambda x: inputs.examples_last(x, axes, shape), (values, mask))
    if isinstance(upper, float) and upper == math.inf:
        return Sample(values, mask)
    inputs.check_aligned({name: losses, "upper": upper})
    return Sample(values, mask, _as_upper(upper, values, mask, name))


def _masked(
    values: AnyArray, where: ArrayLike | None, present: AnyArray | None, rounding: inputs.Rounding
) -> tuple[AnyArray, AnyArray | None]:
    """A traced mask with values other than 0 and 1 makes every loss NaN."""
    marks = None if where is None else inputs.as_array(where, "where")
    mask = inputs.both_masks(inputs.as_mask(marks, values.shape), present)
    if marks is None or mask is None or marks.dtype == bool or inputs.is_concrete(marks):
        return inputs.zero_masked(values, mask), mask
    valid = inputs.is_zero_or_one(marks)
    return jnp.where(valid, inputs.as_floats(values, "losses", rounding=rounding), jnp.nan), mask | ~valid


def warn_if_transposed(
    losses: ArrayLike, shape: tuple[int, ...], axis: Axis, name: str, *, has_axis: bool = True
) -> None:
    if len(shape) < 2 or not isinstance(axis, int) or axis != -1:
        return
    if (shape[-1] == 1 and math.prod(shape) > 1) or (inputs.is_frame(losses) and shape[0] > shape[1]):
        if has_axis:
            advice = (
                f"If its rows are the examples, pass axis=0. If this is meant, pass axis={len(shape) - 1}."
            )
        else:
            advice = "If its rows are the examples, transpose or ravel it."
            advice += " If this is meant, pass a plain array." if shape[-1] > 1 else ""
        inputs.warn(
            f"{name} has shape {shape}, and examples lie along the last axis, so each row was taken for a "
            f"sample of {shape[-1]}. {advice}"
        )


def warn_if_examples_in_rows(losses: object, shape: tuple[int, ...], name: str, few: int = 100) -> None:
    """For `(candidates, n)`. A list or a dict says which rows are candidates, and so is taken at its word."""
    if len(shape) != 2 or isinstance(losses, list | tuple | Mapping):
        return
    if shape[0] > shape[1] and (shape[1] < few or shape[0] >= 10 * shape[1] or inputs.is_frame(losses)):
        inputs.warn(
            f"{name} has shape {shape}, so it was taken for {shape[0]:,} candidates with {shape[1]:,} "
            "examples each. If its rows are the examples, transpose it. If this is meant, pass a list of "
            "the rows."
        )


def _as_upper(upper: ArrayLike, losses: AnyArray, mask: AnyArray | None, name: str) -> AnyArray:
    bound = inputs.as_floats(upper, "upper", rounding="up")
    inputs.require_no_nan(bound, "upper")
    inputs.check_broadcasts_to(bound, losses.shape[:-1], "upper")
    bound = inputs.fetched(bound)
    if bound.dtype.itemsize > losses.dtype.itemsize:  # x64 mode, with float32 losses
        narrow, xp = bound.astype(losses.dtype), programs.array_module(bound)
        bound = xp.where(narrow.astype(bound.dtype) < bound, xp.nextafter(narrow, np.float32("inf")), narrow)
    bound = inputs.with_ndim(bound[..., None], losses.ndim)
    inputs.require(
        lambda x, most: ~(x > most),
        f"upper must bound every loss, but {name} exceeds it.",
        losses,
        bound,
        where=mask,
    )
    return bound


def limit_of(sample: Sample, levels: Levels, *, candidates: int = 1) -> jax.Array:
    """The limit at level alpha / candidates, with the levels' axes after the batch's."""
    if sample.clusters is not None:
        return sample.clusters.limits(sample, levels, candidates)
    counts = sample.counts(len(levels.shape))
    return take_ranks(
        sample, limit_ranks(counts, levels, sample.losses.shape[-1], candidates=candidates), counts
    )


def limit_for_user(sample: Sample, levels: Levels) -> jax.Array:
    """As `limit_of`, with a warning if the answer is of no use."""
    counts = sample.counts(len(levels.shape))
    k = limit_ranks(counts, levels, sample.losses.shape[-1])
    if sample.upper is None and sample.losses.shape[:-1] != (0,):
        warn_if_all_infinite(sample.losses, k, counts, levels)
    return take_ranks(sample, k, counts)


@inputs.when_concrete
def warn_if_all_infinite(
    data: AnyArray,
    k: AnyArray,
    counts: AnyArray | int,
    levels: Levels,
    result: str = "Every limit is infinite",
) -> bool:
    """Warn if no rank lies within its sample, and say whether that was so. Traced `data` keep it quiet."""
    k, sizes = inputs.where_they_lie(k, counts)
    if not np.size(k) or np.any(k <= sizes):
        return False
    possible = [case for case in np.broadcast(*levels[:3]) if case[1] < 1 or case[2] < math.inf]
    cases = [Levels(np.asarray(alpha), np.asarray(beta), np.asarray(m), ()) for alpha, beta, m in possible]
    if cases:
        cure = f"these levels need n >= {min(int(calibration_sizes(case)) for case in cases):,}"
    else:
        cure = "no n bounds all of infinitely many losses, so pass a beta below 1"
    inputs.warn(f"{result}, for want of data: n is {int(np.max(counts)):,}, and {cure}.")
    return True


@native.on_host_or_jit
def take_ranks(sample: Sample, k: jax.Array, counts: jax.Array) -> jax.Array:
    """The k-th smallest losses: the bound for k = count + 1 and NaN for k = 0."""
    xp = programs.array_module(sample, k)
    batch = sample.batch
    shape = batch + k.shape[len(batch) :]
    flat = (*batch, math.prod(shape[len(batch) :]))
    beyond = k > xp.asarray(counts).astype(k.dtype)
    k, beyond = ((x if x.shape == shape else xp.broadcast_to(x, shape)).reshape(flat) for x in (k, beyond))
    if sample.groups is None:
        values, bound = order.order_statistics(sample.filled(), k), sample.bound()
    else:
        sizes = xp.broadcast_to(counts, shape).reshape(flat)[..., :1]
        values = order_statistics_in_groups(sample.losses, sample.used(), sample.groups, sizes, k)
        bound = sample.bound()[..., None]
    invalid = (k < 1) | xp.isnan(values) | xp.isnan(bound)
    return xp.where(invalid, np.nan, xp.where(beyond, bound, values)).reshape(shape)


def curve_of(sample: Sample, beta: ArrayLike = 1.0, m: ArrayLike = 1) -> Curve:
    beta, m = as_future(beta, m)
    counts = sample.counts(len(inputs.broadcast_shape(beta=beta, m=m)))
    return _curve(sample, miscoverage_table(counts, beta, m, sample.losses.shape[-1]), sample.counts())


@native.on_host_or_jit
def _curve(sample: Sample, table: jax.Array, counts: jax.Array) -> Curve:
    xp = programs.array_module(sample, table)
    *batch, n = sample.losses.shape
    ordered = xp.pad(order.sort(sample.filled()), [(0, 0)] * len(batch) + [(0, 1)])
    bound = sample.bound()
    limits = xp.where(inputs.with_ndim(xp.arange(n + 1), ordered.ndim) < counts[..., None], ordered, bound)
    limits = xp.where(xp.isnan(ordered).any(axis=-1, keepdims=True) | xp.isnan(bound), np.nan, limits)
    limits = limits.reshape(*batch, *(1,) * (table.ndim - ordered.ndim), n + 1)
    return Curve(*xp.broadcast_arrays(limits, table[..., 1:]))
