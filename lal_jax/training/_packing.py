"""What the hooks remember in spare bits, since released checkpoints fix the arrays of their states.

A note is a whole number of 23 bits. It lies above the two bits of a tier, or in a float beyond 10^37 that
stands in a limit's place. A state from an earlier release has no notes, which reads as 0.
"""

from __future__ import annotations

import enum

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray


class Kind(enum.IntEnum):
    """The exponent of a float that holds a note."""

    BEST = 251  # in a monitor's last place but one, until it is needed: as in `best_note`
    FOLLOWED = 252  # for a tracker's infinite limit: the key of what ranked that evaluation
    STAMP = 253  # in a monitor's last place, until it is needed: a hash of its settings


def as_float(note: AnyArray, kind: Kind) -> jax.Array:
    bits = programs.array_module(note).asarray(note).astype(np.int32)[None] | np.int32(kind << 23)
    return bits.view(np.float32)[0].astype(inputs.default_float())


def note_in(place: jax.Array, kind: Kind) -> jax.Array:
    bits = jnp.asarray(place).astype(np.float32).view(np.int32)
    return jnp.where(bits >> 23 == np.int32(kind), bits & (2**23 - 1), 0)


def best_note(mean_key: jax.Array, is_poor: jax.Array) -> jax.Array:
    """The key of the best evaluation's mean loss, and whether another's was clearly less."""
    return mean_key << 1 | is_poor.astype(np.int32)


def with_note(tier: jax.Array, note: jax.Array) -> jax.Array:
    return tier | note << 2


def unpacked(word: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The tier, and the parts of the best note."""
    return word & 3, word >> 3, word >> 2 & 1 == 1


def with_followed(limit: jax.Array, followed: jax.Array) -> jax.Array:
    return jnp.where(limit == jnp.inf, as_float(ranks.key_of(followed), Kind.FOLLOWED), limit)


@jax.jit
def plain_limits(limits: jax.Array) -> jax.Array:
    return jnp.where(note_in(limits, Kind.FOLLOWED) > 0, jnp.inf, limits)


def followed_in(limits: jax.Array) -> jax.Array:
    """NaN where it was not noted."""
    keys = note_in(limits, Kind.FOLLOWED)
    return jnp.where(keys > 0, ranks.value_of(keys), jnp.nan)
