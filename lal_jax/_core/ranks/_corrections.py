"""How limits allow for a pick among candidates, and how many losses each way needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, native, programs
from lal_jax._core.inputs import AnyArray, Key
from lal_jax._core.ranks import _host_ranks as host
from lal_jax._core.ranks._levels import typed_alpha
from lal_jax._core.ranks._priority import Priority, RuleName, nan_together, priority_by
from lal_jax._core.ranks._ranks import Levels
from lal_jax._core.ranks._sample import Sample, limit_of, take_ranks
from lal_jax._core.ranks._tail_mean import BEST_CUT, host_rank, tail_mean_ranks

CorrectionName: TypeAlias = Literal["bonferroni", "tail_mean", "split"]
CORRECTIONS = get_args(CorrectionName)  # a tracker stores the place of its own


NO_SCORE_WITH_SPLIT = (
    'With correction="split" only half of the examples may pick, and a score may have seen them all. Pass '
    'by="mean", or correction="tail_mean".'
)


class Assessment(NamedTuple):
    """Each row's limit and priority, the cut that later candidates must share, and the losses that may pick.

    `lead` is the limit of those losses.
    """

    limits: jax.Array
    priority: Priority
    cut: AnyArray
    picking: Sample
    lead: jax.Array


class Correction(NamedTuple):
    """How limits allow for a pick among `candidates`. "split" has a `seed`, and "tail_mean" a `cut`."""

    name: CorrectionName
    candidates: int
    seed: AnyArray | None = None
    cut: AnyArray = BEST_CUT

    def apply(self, sample: Sample, levels: Levels, by: RuleName | AnyArray = "limit") -> Assessment:
        """The groups of a row share alpha, so that their limits hold together."""
        parts = 1 if sample.groups is None else max(len(sample.groups.numbers), 1)
        cut, picking = self.cut, sample
        if self.name == "split":
            picking, rest = self.halves(sample)
            lead = limit_of(picking, levels, candidates=parts)
            limits = _limits_of_other_half(rest, lead, levels, parts)
        elif self.name == "bonferroni":
            limits = lead = limit_of(sample, levels, candidates=self.candidates * parts)
        else:
            counts, rows = sample.counts(len(levels.shape)), tuple(range(sample.losses.ndim - 1))
            arguments = levels.shared(parts), sample.losses.shape[-1], self.candidates
            if math.prod(counts.shape[: len(rows)]) > 1:  # the proof needs one cut for all rows
                cut = tail_mean_ranks(counts.min(axis=rows), *arguments, cut)[1]
            k, cut = tail_mean_ranks(counts, *arguments, cut)
            limits = lead = take_ranks(sample, k, counts)
        return Assessment(limits, priority_by(by, lead, picking, levels), cut, picking, lead)

    def halves(self, sample: Sample) -> tuple[Sample, Sample]:
        """The examples that pick, and the rest. An example's side does not depend on how many there are."""
        if sample.clusters is None:
            picks = _sides(self.seed, sample.losses.shape[-1])
        else:  # a cluster in both halves would let the pick see the limit's losses
            sides, codes = _sides(self.seed, sample.clusters.size), inputs.fetched(sample.clusters.codes)
            picks = programs.array_module(sides, codes).asarray(sides)[codes]
        picks, used = inputs.with_ndim(picks, sample.losses.ndim), inputs.fetched(sample.used())
        return sample._replace(mask=picks & used), sample._replace(mask=~picks & used)


def _limits_of_other_half(rest: Sample, lead: jax.Array, levels: Levels, parts: int) -> jax.Array:
    """A NaN here counts as an infinite loss. To rule its row out would let this half steer the pick."""
    losses, replaced = _nan_as_infinite(rest, lead)
    message = (
        "Some losses are NaN in the half that gives the limit, and none in the half that picks. They count "
        "as infinite, since that half may not steer the pick."
    )
    inputs.warn_if(np.any, message, replaced)
    return nan_together(limit_of(rest._replace(losses=losses), levels, candidates=parts), lead)[0]


@native.on_host_or_jit
def _nan_as_infinite(rest: Sample, lead: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The new losses, and the rows that this changes, apart from those that the picking half rules out."""
    xp = programs.array_module(rest, lead)
    is_nan = xp.isnan(rest.losses)
    ruled_out = xp.isnan(lead).any(axis=tuple(range(is_nan.ndim - 1, lead.ndim)))
    return xp.where(is_nan, np.inf, rest.losses), (is_nan & rest.used()).any(axis=-1) & ~ruled_out


def corrections_for(by: object) -> tuple[CorrectionName, ...]:
    """Those that can go with this ranking."""
    is_rule = isinstance(by, str) and by != "score"
    return tuple(name for name in CORRECTIONS if is_rule or name != "split")


def as_seed(key: Key | None, correction: CorrectionName) -> jax.Array | None:
    """The two words that draw a split's halves, or None for the other corrections."""
    if correction != "split":
        if key is not None:
            inputs.warn(f'key has no effect with correction="{correction}". Only "split" draws anything.')
        return None
    return jax.random.bits(jax.random.key(0) if key is None else inputs.as_key(key), (2,), jnp.uint32)


def _sides(seed: AnyArray | None, n: int) -> AnyArray:
    """A coin sends one example of each pair to either side."""
    if programs.is_transformed(seed):
        return _paired_coins(seed, (n + 1) // 2)[:n]
    pairs = 1 << (n // 2).bit_length()  # so that one program serves many lengths
    return inputs.fetched(_paired_coins(seed, pairs))[:n]


@jax.jit(static_argnames="pairs")
def _paired_coins(seed: jax.Array, pairs: int) -> jax.Array:
    coins = native.random_words(seed, pairs) >> 31 == 0
    return jnp.stack([coins, ~coins], axis=1).ravel()


@inputs.when_concrete
def warn_if_too_few(
    counts: AnyArray,
    levels: Levels,
    name: CorrectionName,
    candidates: int,
    offered: Sequence[CorrectionName] = CORRECTIONS,
) -> bool:
    """Warn if so many losses give no candidate a finite limit at some level, and say whether that was so.

    `counts` is a number, or has one for each group. The warning may advise the `offered` corrections.
    """
    n, parts = np.min(counts), np.size(counts)
    for alpha, beta, m in np.broadcast(*levels[:3]):
        level = typed_alpha(alpha) / parts, host.future_of(beta, m), candidates
        if _is_enough(name, int(n), *level):
            continue
        if level[1].finite or level[1].above:
            sizes = {other: _least_size(other, *level) for other in (*offered, name)}
            own = sizes.pop(name)
            cure = f"alpha = {float(alpha):g} needs n >= {own:,}."
            cure += "".join(
                f' correction="{other}" needs {size:,}.' for other, size in sizes.items() if size < own
            )
        else:
            cure = "no n bounds all of infinitely many losses. Pass a beta below 1."
        group = f" in the smallest of {parts:,} groups" if parts > 1 else ""
        pick = "the pick" if name == "split" else f"a pick among {candidates:,} candidates"
        inputs.warn(
            f"No limit is finite for {pick} from n = {int(n):,} losses{group}: {cure} The pick has no "
            "guarantee. Where a limit would rank a candidate, the uncorrected one does, or else its largest "
            "loss."
        )
        return True
    return False


def _is_enough(name: str, n: int, alpha: Fraction, future: host.Future, candidates: int) -> bool:
    if name == "tail_mean" and candidates > 1:
        return host_rank(n, alpha, future, candidates, math.inf)[0] <= n
    count, level = (n // 2, alpha) if name == "split" else (n, alpha / candidates)
    return host.rank(count, level, future) <= count


def _least_size(name: str, *level: Any) -> int:
    return host.least(lambda n: _is_enough(name, n, *level), 1, 1)
