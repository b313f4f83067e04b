"""A test of coverage after a fixed number of runs, from exact binomial intervals."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import bounds, inputs
from lal_jax._core.inputs import AnyArray
from lal_jax.parallel._claim import Claim, Findings, has_upper_side


class Outcome(NamedTuple):
    """What a test found: an interval for each cell, and findings for all together."""

    low: AnyArray
    high: AnyArray
    findings: Findings
    runs_needed: AnyArray | None


def fixed_test(
    hits: AnyArray, misses: AnyArray, target: AnyArray, claim: Claim, unknown: AnyArray | None = None
) -> Outcome:
    """The counts are vectors over cells, which share the significance equally.

    The `unknown` runs count as misses for an interval's lower end, and as hits for its upper end.
    """
    return _fixed_test(hits, misses, unknown, target, claim.tolerance, claim.significance, claim.two_sided)


@functools.partial(jax.jit, static_argnames="two_sided")
def _fixed_test(
    hits: jax.Array,
    misses: jax.Array,
    unknown: jax.Array | None,
    target: jax.Array,
    tolerance: jax.Array | None,
    significance: jax.Array,
    two_sided: bool,
) -> Outcome:
    level = inputs.as_floats(significance, "significance").astype(float) / target.size
    if unknown is None:
        low, high = bounds.exact_interval(hits, misses, level)
    else:
        at_worst_and_best = jnp.stack([hits, hits + unknown]), jnp.stack([misses + unknown, misses])
        lows, highs = bounds.exact_interval(*at_worst_and_best, level)
        low, high = lows[0], highs[1]
    if tolerance is None:
        return Outcome(low, high, Findings.of_intervals(low, high, target, 0, False).together(), None)

    tolerance = tolerance.astype(target.dtype)
    tolerance = jnp.where((tolerance > 0) & (tolerance < target), tolerance, jnp.nan)
    findings = Findings.of_intervals(low, high, target, tolerance, two_sided).together()
    needed = _runs_to_tell_apart(target, target - tolerance, tolerance, level)
    if two_sided:
        needed_above = _runs_to_tell_apart(target, target + tolerance, tolerance, level)
        needed = jnp.where(has_upper_side(target, tolerance), jnp.maximum(needed, needed_above), needed)
    return Outcome(low, high, findings, jnp.ceil(needed.max()))


def _runs_to_tell_apart(one: jax.Array, other: jax.Array, gap: jax.Array, level: jax.Array) -> jax.Array:
    """From there on, an interval is too short to reach from the one coverage to the other."""
    spreads = jnp.sqrt(one * (1 - one)) + jnp.sqrt(other * (1 - other))
    z = jax.scipy.special.ndtri(level.astype(one.dtype) / 2)
    return jnp.square(z * spreads / gap) + 2 / gap
