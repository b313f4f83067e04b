"""What every stream's state shares: taking losses in, and owning up to those that it could not take."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, PyTree

MOST_LOSSES = inputs.MOST["capacity"]
Arrays = dict[str, Any]


@results.pytree
class Stream:
    """A method's fixed `settings` and its changing `memory`, as plain dicts that any checkpoint can hold."""

    settings: Arrays
    memory: Arrays
    count: jax.Array
    n_invalid: jax.Array
    n_dropped: jax.Array
    method: str = results.static_field()

    @classmethod
    def _new(cls, method: str, settings: Arrays, memory: Arrays, valid: jax.typing.ArrayLike) -> Self:
        """`valid` is whether the settings are, which traced ones can show only by NaN results."""
        zero: Any = np.zeros((), np.int32)
        state = cls({**settings, "valid": valid}, memory, zero, zero, zero, method)
        return jax.device_put(state, may_alias=False)  # copies, since the user may donate the state

    @property
    def capacity(self) -> int:
        """The most losses that it can take."""
        return self.memory["losses"].shape[-1] if "losses" in self.memory else MOST_LOSSES

    def update(self, losses: ArrayLike, where: ArrayLike | None = None) -> Self:
        """Take in losses. Bad or surplus ones raise; under `jit` they count in `n_invalid` and `n_dropped`.

        Args:
            losses: One loss, or `(batch,)` in the order of their arrival.
            where: Marks the losses to use, so that batches can be padded to one length.

        Returns:
            The new state.
        """
        return _updated(self, *self._as_batch(losses, where))

    def resumed(self, capacity: int | None = None) -> Self:
        """Set `n_invalid` and `n_dropped` to 0, so that the state gives results again.

        The guarantee then holds only if the losses that were left out are like the others.

        Args:
            capacity: A larger capacity, for a state that stores its losses.

        Returns:
            The new state.
        """
        memory = self.memory
        if capacity is not None:
            if "losses" not in memory:
                raise TypeError(f"A {type(self).__name__} stores no losses, so it has no capacity to set.")
            widths = [(0, 0)] * np.ndim(self.count) + [
                (0, as_capacity(capacity, self.capacity) - self.capacity)
            ]
            memory = {**memory, "losses": jnp.pad(memory["losses"], widths, constant_values=np.inf)}
        return dataclasses.replace(
            self, memory=memory, n_invalid=jnp.zeros_like(self.count), n_dropped=jnp.zeros_like(self.count)
        )

    def _step(self, memory: Arrays, loss: Any, count: jax.Array) -> Arrays:
        """The memory after the count-th loss."""
        raise NotImplementedError

    def _read(self, memory: Arrays, count: jax.Array) -> Any:
        raise NotImplementedError

    def _finish(self, reading: Any) -> Any:
        """The part of a reading that can be done for all steps at once."""
        return reading

    def _take(self, losses: jax.Array, taken: jax.Array) -> Arrays:
        return self._scan(self.memory, losses, taken)[0]

    def _readings(self, losses: jax.Array, taken: jax.Array) -> Any:
        """The reading after each loss, for a state that has seen none."""
        return self._scan(self.memory, losses, taken)[1]

    def _scan(self, memory: Arrays, items: PyTree, taken: jax.Array) -> tuple[Arrays, Any]:
        def advance(before: Arrays, step: tuple[Any, ...]) -> tuple[Arrays, Any]:
            item, is_taken, count = step
            after = self._step(before, item, count)
            after = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), after, before)
            return after, self._read(after, count)

        start = programs.varying_together(memory, items, taken, self.settings)
        return lax.scan(advance, start, (items, taken, self._counts(taken)))

    def _invalid_from(self, invalid: jax.Array) -> jax.Array:
        """Which readings depend on an invalid loss."""
        return jnp.cumsum(invalid) > 0

    def _counts(self, taken: jax.Array) -> jax.Array:
        return self.count + jnp.cumsum(taken, dtype=jnp.int32)

    def _stored(self, losses: jax.Array, taken: jax.Array) -> jax.Array:
        slots = jnp.where(taken, self._counts(taken) - 1, self.capacity)
        return self.memory["losses"].at[slots].set(losses, mode="drop")

    def _sort_out(self, losses: jax.Array, mask: jax.Array | None) -> tuple[jax.Array, ...]:
        """The losses in the state's precision, and which are taken, invalid and dropped."""
        losses = losses.astype(self.settings["level"].dtype)
        used = jnp.broadcast_to(True if mask is None else mask, losses.shape)
        valid = (losses >= self.settings.get("lower", -np.inf)) & (
            losses <= self.settings.get("upper", np.inf)
        )
        fits = jnp.cumsum(used & valid, dtype=jnp.int32) <= self.capacity - self.count
        return jnp.where(used & valid, losses, 0), used & valid & fits, used & ~valid, used & valid & ~fits

    def _tallied(self, memory: Arrays, *kinds: jax.Array) -> Self:
        totals = {
            name: getattr(self, name)
            + jnp.minimum(kind.sum(dtype=jnp.int32), MOST_LOSSES - getattr(self, name))
            for name, kind in zip(("count", "n_invalid", "n_dropped"), kinds, strict=True)
        }
        return dataclasses.replace(self, memory=memory, **totals)

    def _as_batch(self, losses: ArrayLike, where: ArrayLike | None) -> tuple[AnyArray, AnyArray | None]:
        inputs.check_unbatched(np.ndim(self.count) == 0, "states")
        shape = inputs.as_present(losses, "losses")[0].shape
        if len(shape) > 1:
            raise ValueError(
                f"losses must be one number or (batch,), got {shape}. Use jax.vmap for several streams."
            )
        sample = ranks.as_sample(losses if shape else [losses], where=where)
        self._check_range(sample)
        if (
            inputs.is_concrete(self.count, added := sample.counts())
            and int(self.count) + int(added) > self.capacity
        ):
            raise ValueError(
                f"The state is full: it holds {int(self.count):,} losses, {int(added):,} more arrive, and "
                f"its capacity is {self.capacity:,}. It is unchanged; resumed(capacity=...) gives it more "
                "room."
            )
        return sample.losses, sample.mask

    def _check_range(self, sample: ranks.Sample) -> None:
        if "upper" in self.settings:
            inputs.require(
                lambda x, lower, upper: (lower <= x) & (x <= upper),
                "losses must lie between lower and upper.",
                *(sample.losses, self.settings["lower"], self.settings["upper"]),
                where=sample.mask,
            )

    def _shown(self) -> dict[str, Any]:
        rows = {"method": self.method, "count": self.count}
        if not results.is_readable(self.count, *jax.tree.leaves(self)):
            return rows
        reading = _present(self)
        troubles = {name: n for name in ("n_invalid", "n_dropped") if np.any(n := getattr(self, name))}
        return {
            **rows,
            "capacity": self.capacity if "losses" in self.memory else None,
            **(reading._asdict() if hasattr(reading, "_asdict") else {"limit": reading}),
            **troubles,
        }

    def _now(self) -> Any:
        """The present reading, of one state or a batch of them."""
        _warn_of_losses_left_out(self.n_invalid, self.n_dropped)
        return _present(self)


@inputs.when_concrete
def _warn_of_losses_left_out(*counts: jax.Array) -> None:
    invalid, dropped = (np.sum(np.asarray(n), dtype=np.int64) for n in counts)
    if invalid or dropped:
        inputs.warn(
            f"Losses were left out: {invalid:,} were NaN or out of range, and {dropped:,} came when the "
            "state was full. It holds all the others, but its results are NaN until you call resumed()."
        )


def as_capacity(capacity: int, minimum: int = 1, name: str = "capacity") -> int:
    size = inputs.as_size(capacity, name, minimum)
    programs.check_fits(16 * size, f"A {name} of {size:,}", "Pass a smaller one.")
    return size


def as_setting(
    value: ArrayLike, name: str, test: Callable[[Any], Any], condition: str, **options: Any
) -> tuple[AnyArray, AnyArray]:
    """One float, and whether it passes the test. The options are those of `as_floats`."""
    number = inputs.as_scalar(inputs.as_floats(value, name, **options), name).astype(inputs.default_float())
    inputs.require(test, f"{name} must be {condition}.", number)
    return number, test(number)


def as_level(alpha: ArrayLike) -> tuple[AnyArray, AnyArray]:
    given = inputs.as_scalar(ranks.as_alpha(alpha), "alpha")
    level = ranks.alpha_ratio(given).value
    if not inputs.is_concrete(given):  # reading it as a fraction has dropped its derivative
        level = numerics.with_derivative_of(level, given.astype(level.dtype))
    return level, ranks.is_probability(level)


def marked_invalid(readings: PyTree, bad: jax.Array) -> Any:
    """NaN in place of floats. An alarm that the other losses raised still stands."""
    return jax.tree.map(lambda x: x if x.dtype == bool else jnp.where(bad, jnp.nan, x), readings)


@jax.jit
def _updated(state: Stream, losses: jax.Array, mask: jax.Array | None) -> Any:
    losses, *kinds = state._sort_out(losses, mask)
    return state._tallied(state._take(losses, kinds[0]), *kinds)


@jax.jit
def _present(state: Stream) -> Any:
    if state.count.ndim:
        return jax.vmap(_present)(state)
    bad = (state.n_invalid > 0) | (state.n_dropped > 0) | ~state.settings["valid"]
    return marked_invalid(state._finish(state._read(state.memory, state.count)), bad)
