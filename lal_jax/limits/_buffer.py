"""A fixed-shape store of losses for compiled loops."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax._core.ranks import Curve

_SATURATED = 2**30 - 1  # an overflowed count stops here, so that it cannot wrap round and look valid


@results.pytree
class LossBuffer:
    """Collects per-example losses batch by batch, inside `jit` or `scan`.

    Nothing is overwritten. Going past the capacity raises; under `jit` it makes every later limit NaN.

    Attributes:
        losses: The store. Its first `count` entries hold the losses.
        count: The number of losses offered.

    Examples:
        >>> buffer = lal.LossBuffer.empty(8).update([3.0, 1.0]).update([2.0, 9.0], where=[True, False])
        >>> int(buffer.count), float(buffer.limit(0.25))
        (3, 3.0)
    """

    losses: jax.Array
    count: jax.Array

    @classmethod
    def empty(cls, capacity: int) -> LossBuffer:
        """Start a buffer.

        Args:
            capacity: The most losses that it can hold.

        Returns:
            A buffer that holds none.
        """
        capacity = inputs.as_size(capacity, "capacity")
        what, advice = f"A capacity of {capacity:,}", "Pass a smaller one."
        programs.check_fits(capacity * inputs.default_float().itemsize, what, advice)
        if capacity >= _SATURATED:
            raise ValueError(f"{what} is more than the {_SATURATED - 1:,} that can be counted. {advice}")
        return cls(jnp.zeros(capacity, float), jnp.zeros((), jnp.int32))

    @property
    def capacity(self) -> int:
        """The most losses that it can hold."""
        return self.losses.shape[-1]

    def update(self, losses: ArrayLike, where: ArrayLike | None = None) -> LossBuffer:
        """Add a batch.

        Args:
            losses: `(batch,)`, one for each example.
            where: Marks the examples to use.

        Returns:
            A new buffer that holds these too.
        """
        sample = ranks.as_sample(losses, where=where)
        if sample.losses.ndim != 1:
            raise ValueError(
                f"losses must be (batch,), one for each example; got {sample.losses.shape}. "
                "Reduce over the other axes, or ravel them if every entry is an example."
            )
        return self._extended(sample.losses, sample.mask, sample.counts())

    def merge(self, other: LossBuffer) -> LossBuffer:
        """Add another buffer's losses.

        Args:
            other: Any buffer.

        Returns:
            A new buffer of this one's capacity that holds the losses of both.
        """
        if not isinstance(other, LossBuffer):
            raise TypeError(
                f"other must be a LossBuffer, got a {type(other).__name__}. Use update for losses."
            )
        other._check_count()
        count = inputs.replicated(other.count)
        added = jnp.where(count > other.capacity, _SATURATED, count)
        return self._extended(inputs.replicated(other.losses), other._filled(), added)

    def limit(
        self, alpha: ArrayLike, *, beta: ArrayLike = 1.0, m: ArrayLike = 1, upper: ArrayLike = math.inf
    ) -> jax.Array:
        """`lal.limit` of the losses so far.

        Args:
            alpha: The chance that the limit fails: 0.05 for 95% confidence.
            beta: The fraction of the next m losses that must stay under the limit.
            m: The number of future losses, or `math.inf` for all of them.
            upper: A known bound on the loss, which stands in when there are too few losses.

        Returns:
            The limit, in the shape that the levels broadcast to.
        """
        return ranks.limit_for_user(self._sample(upper), ranks.as_levels(alpha, beta, m))

    def curve(self, *, beta: ArrayLike = 1.0, m: ArrayLike = 1, upper: ArrayLike = math.inf) -> Curve:
        """`lal.curve` of the losses so far.

        Args:
            beta: The fraction of the next m losses that must stay under the limit.
            m: The number of future losses, or `math.inf` for all of them.
            upper: A known bound on the loss, which stands in when there are too few losses.

        Returns:
            A `Curve`, padded to `capacity + 1` steps.
        """
        return ranks.curve_of(self._sample(upper), beta, m)

    def _shown(self) -> dict[str, Any]:
        if not results.is_readable(self.losses, self.count) or self.count.ndim:
            return {"count": self.count, "losses": self.losses}
        return {
            "count": self.count,
            "capacity": self.capacity,
            "losses": np.asarray(self.losses)[: int(self.count)],
        }

    def _filled(self) -> AnyArray:
        count = inputs.replicated(inputs.fetched(self.count))
        return inputs.with_ndim(np.arange(self.capacity, dtype=np.int32), count.ndim + 1) < count[..., None]

    def _check_count(self) -> None:
        message = f"The buffer overflowed: its capacity of {self.capacity} must cover the number of losses."
        inputs.require(lambda count: count <= self.capacity, message, self.count)

    def _sample(self, upper: ArrayLike = math.inf, *, allow_nan: bool = False) -> ranks.Sample:
        self._check_count()
        losses = inputs.replicated(self.losses)
        if not inputs.is_concrete(self.count):
            losses = jnp.where(inputs.replicated(self.count)[..., None] > self.capacity, jnp.nan, losses)
        return ranks.as_sample(losses, where=self._filled(), upper=upper, allow_nan=allow_nan)

    def _extended(self, losses: AnyArray, mask: AnyArray | None, added: AnyArray) -> LossBuffer:
        if self.losses.ndim != 1 or losses.ndim != 1:
            raise ValueError("This is a batch of buffers. Update or merge it under jax.vmap.")
        if inputs.is_concrete(self.count, added) and int(self.count) + int(added) > self.capacity:
            raise ValueError(
                f"The buffer would overflow: it holds {int(self.count)} losses, {int(added)} more arrive, "
                f"and its capacity is {self.capacity}. Start with a larger capacity."
            )
        return _append(jax.tree.map(inputs.replicated, self), losses, mask, added)


@jax.jit
def _append(buffer: LossBuffer, losses: jax.Array, mask: jax.Array | None, added: jax.Array) -> LossBuffer:
    if mask is None:
        slots = buffer.count + jnp.arange(len(losses), dtype=jnp.int32)
    else:
        mask = jnp.broadcast_to(mask, losses.shape)
        slots = jnp.where(mask, buffer.count + jnp.cumsum(mask, dtype=jnp.int32) - 1, buffer.capacity)
    stored = buffer.losses.at[slots].set(losses.astype(buffer.losses.dtype), mode="drop")
    return LossBuffer(stored, jnp.minimum(buffer.count + added.astype(jnp.int32), _SATURATED))
