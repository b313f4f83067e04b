"""The state of a limit that follows a changing stream."""

from __future__ import annotations

from typing import Any, Literal, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike
from lal_jax.online import _rules
from lal_jax.online._state import Arrays, Stream, as_capacity, as_level, as_setting

Method: TypeAlias = Literal["quantile", "aci", "decay"]
_OPTIONS = {
    "quantile": ("step", "step_decay", "start"),
    "aci": ("step", "step_decay", "window"),
    "decay": ("decay", "window"),
}


@results.pytree
class AdaptiveLimit(Stream):
    """The state of `track`. Its size does not grow with the stream.

    Examples:
        >>> state = lal.online.AdaptiveLimit.start(0.1, step=0.5, start=1.0)
        >>> f"{state.limit}, then {state.update(1.8).limit:.2f}"
        '1.0, then 1.45'
    """

    @classmethod
    def start(
        cls,
        alpha: ArrayLike,
        *,
        method: Method = "quantile",
        delay: int = 0,
        step: ArrayLike | None = None,
        step_decay: ArrayLike | None = None,
        start: ArrayLike | None = None,
        decay: ArrayLike | None = None,
        window: int | None = None,
    ) -> Self:
        """A state that has seen no loss. The arguments are those of `track`."""
        inputs.check_option(method, Method, "method")
        given = {"step": step, "step_decay": step_decay, "start": start, "decay": decay, "window": window}
        for name, value in given.items():
            if value is not None and (name not in _OPTIONS[method] or (name == "start" and step is None)):
                lacks = "without step" if name in _OPTIONS[method] else f'with method="{method}"'
                inputs.warn(f"{name} has no effect {lacks}.")
                given[name] = None
        lag = as_capacity(delay, 0, "delay") + 1
        settings, valid = _as_settings(alpha, method, given, lag)
        if method == "quantile":
            memory, first = (_rules.no_scale(), np.inf) if step is None else ({}, settings["start"])
        else:
            size = as_capacity(500 if window is None else window, name="window")
            memory, first = _rules.empty_window(size), np.inf
            _warn_if_always_infinite(settings["level"], settings["decay"], size)
        issued = first * np.ones(lag, inputs.default_float())
        return cls._new(method, settings, {**memory, "position": np.zeros(2), "issued": issued}, valid)

    @property
    def limit(self) -> jax.Array:
        """The limit to issue now, for a loss that has not been seen."""
        return self._now()

    def update(
        self, losses: ArrayLike, where: ArrayLike | None = None, *, limits: ArrayLike | None = None
    ) -> Self:
        """Take in losses. NaN raises; under `jit` it counts in `n_invalid`.

        Args:
            losses: One loss, or `(batch,)` in the order of their arrival.
            where: Marks the losses to use, so that batches can be padded to one length.
            limits: The limits that were issued for these losses. Pass them if the delay varies, or if one
                limit served a whole batch. By default, each is what `limit` was `delay` losses earlier.

        Returns:
            The new state.
        """
        if limits is None:
            return super().update(losses, where)
        inputs.check_aligned({"losses": losses, "limits": limits, "where": where})
        (losses, mask), limits = self._as_batch(losses, where), inputs.as_floats(limits, "limits")
        inputs.check_broadcasts_to(limits, losses.shape, "limits")
        inputs.require_no_nan(limits, "limits", mask)
        steady = 3 * max(len(self.memory["issued"]), _rules.STEADY_LAG)
        if "spread" in self.memory and mask is None and limits.size == 1 and len(losses) > steady:
            inputs.warn(
                f"One limit served {len(losses):,} losses, so the default step overshoots and the limits "
                f"will swing. Start with delay={len(losses) - 1}, which shortens the step."
            )
        return self._updated_with(limits, losses, mask)

    @jax.jit
    def _updated_with(self, limits: jax.Array, losses: jax.Array, mask: jax.Array | None) -> Self:
        losses, *kinds = self._sort_out(jnp.where(jnp.isnan(limits), jnp.nan, losses), mask)
        items = losses, jnp.broadcast_to(limits, losses.shape).astype(losses.dtype)
        return self._tallied(self._scan(self.memory, items, kinds[0])[0], *kinds)

    def _step(self, memory: Arrays, item: Any, count: jax.Array) -> Arrays:
        loss, issued = item if isinstance(item, tuple) else (item, memory["issued"][0])
        settings, t = self.settings, count.astype(loss.dtype)
        after = {"position": _rules.moved(memory["position"], loss > issued, settings, t)}
        if "window" in memory:
            after |= _rules.learn_window(memory, loss, count, settings["decay"])
            limit = _rules.window_limit(after, settings["level"] - after["position"][0])
        elif "spread" in memory:
            after |= _rules.learn_scale(memory, loss, t)
            limit = _rules.scaled_limit(after, settings["level"], t)
        else:
            limit = settings["start"] + after["position"][0]
        return {**after, "issued": jnp.append(memory["issued"][1:], limit)}

    def _read(self, memory: Arrays, count: jax.Array) -> jax.Array:
        return memory["issued"][-1]

    def _readings(self, losses: jax.Array, taken: jax.Array) -> jax.Array:
        """Each loss's own limit, which was issued `delay` + 1 losses before it."""
        counts, first = self._counts(taken), self.memory["issued"]
        slots = jnp.where(taken, counts - 1, len(losses))
        by_count = jnp.zeros_like(losses).at[slots].set(super()._readings(losses, taken), mode="drop")
        return jnp.concatenate([first, by_count])[counts - taken.astype(counts.dtype)]

    def _invalid_from(self, invalid: jax.Array) -> jax.Array:
        return jnp.pad(super()._invalid_from(invalid), (1, 0))[:-1]


def _as_settings(alpha: ArrayLike, method: Method, given: dict[str, Any], lag: int) -> tuple[Arrays, Any]:
    steps = {"quantile": _rules.DEFAULT_STEP, "aci": 0.005, "decay": 0.0}
    options: dict[str, tuple[Any, ...]] = {
        "step": (
            steps[method] * min(1, _rules.STEADY_LAG / lag),
            inputs.is_nonnegative,
            "finite and at least 0",
        ),
        "step_decay": (0.0, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
        "start": (0.0, lambda x: abs(x) < np.inf, "finite"),
        "decay": (0.99 if method == "decay" else 1.0, ranks.is_fraction, "above 0 and at most 1"),
    }
    settings = {}
    settings["level"], valid = as_level(alpha)
    for name, (default, *check) in options.items():
        settings[name], passes = as_setting(default if given[name] is None else given[name], name, *check)
        valid = valid & passes
    return settings, valid


@inputs.when_concrete
def _warn_if_always_infinite(alpha: AnyArray, decay: AnyArray, window: int) -> None:
    if _rules.has_room(alpha, 1 + np.sum(float(decay) ** np.arange(1, window + 1))) < 1:
        other_cure = ", or a decay nearer 1" if decay < 1 else ""
        inputs.warn(
            f"The limit at alpha = {alpha:g} is infinite, for want of data: the window's weights must sum "
            f"to at least {1 / alpha - 1:.4g}. Pass a longer window{other_cure}."
        )
