"""How a limit follows a stream. Each rule has a `position` that a miss moves up and any other loss down."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import numerics
from lal_jax.online._state import Arrays

DEFAULT_STEP = 0.05
STEADY_LAG = 30  # with more losses than this outstanding, a full step would overshoot and swing
EDGE = 20.0  # a position beyond this gives an infinite limit, which is what bounds it on every stream
_RATE = 0.02  # of the running centre and spread
_OUTLIER = 10.0  # in spreads


def no_scale() -> Arrays:
    return {name: np.zeros(()) for name in ("centre", "spread", "last_gap")}


def learn_scale(memory: Arrays, loss: jax.Array, t: jax.Array) -> Arrays:
    """A running centre and mean distance from it. An outlier counts in full only if it follows another."""
    centre, spread, most = memory["centre"], memory["spread"], jnp.finfo(loss.dtype).max / 4
    gap = jnp.where(jnp.isfinite(loss), jnp.clip(loss, -most, most) - centre, 0)
    reach = jnp.where(t > 10, jnp.maximum(_OUTLIER * spread, memory["last_gap"]), jnp.inf)
    kept, rate = jnp.clip(gap, -reach, reach), jnp.maximum(1 / t, _RATE)
    return {
        "centre": centre + rate * kept,
        "spread": jnp.where(
            t > 1, spread + jnp.maximum(1 / jnp.maximum(t - 1, 1), _RATE) * (abs(kept) - spread), 0
        ),
        "last_gap": abs(gap),
    }


def scaled_limit(memory: Arrays, alpha: jax.Array, t: jax.Array) -> jax.Array:
    """The position is in spreads from the centre, on a scale that turns logarithmic far out."""
    guess = jnp.arcsinh(
        -0.8 * jax.scipy.special.logit(alpha)
    )  # about right for normal and exponential losses
    position, info = guess + memory["position"][0], jnp.finfo(alpha.dtype)
    unit = jnp.maximum(memory["spread"], 4 * info.eps * abs(memory["centre"]) + info.tiny / info.eps)
    beyond = jnp.sign(position) * jnp.inf  # the sign keeps inf out of the gradient
    limit = jnp.where(abs(position) < EDGE, memory["centre"] + unit * jnp.sinh(position), beyond)
    return jnp.where(has_room(alpha, t + 1) >= 1, limit, jnp.inf)


def empty_window(size: int) -> Arrays:
    return {"window": np.full(size, np.inf), "weights": np.zeros(size), "above": np.zeros(size)}


def learn_window(memory: Arrays, loss: jax.Array, count: jax.Array, decay: jax.Array) -> Arrays:
    """The latest losses, their weights, and the weight that lies above each, which spares a sort."""
    window, weights = memory["window"], memory["weights"]
    slot = (count - 1) % len(window)
    is_new = jnp.arange(len(window), dtype=slot.dtype) == slot
    above = (
        memory["above"]
        - jnp.where(window[slot] > window, weights[slot], 0)
        + (loss > window).astype(loss.dtype)
    )
    own = jnp.where((window > loss) & ~is_new, weights, 0).sum()
    return {
        "window": jnp.where(is_new, loss, window),
        "weights": decay * jnp.where(is_new, 1, weights),
        "above": decay * jnp.where(is_new, own, above),
    }


def window_limit(memory: Arrays, level: jax.Array) -> jax.Array:
    """The least loss above which lies, with the next loss's weight of 1, at most a share `level` of all."""
    allowed = memory["above"] + 1 <= has_room(level, 1 + memory["weights"].sum())
    return jnp.where(level >= 1, -jnp.inf, jnp.where(allowed, memory["window"], jnp.inf).min())


def has_room(level: Any, total: Any) -> Any:
    """The weight that a level leaves above its limit. An exact tie counts as met."""
    return level * total * (1 + 4 * jnp.finfo(level.dtype).eps)


def moved(position: jax.Array, missed: jax.Array, settings: Arrays, t: jax.Array) -> jax.Array:
    step = settings["step"] * t ** -settings["step_decay"]
    return numerics.add_compensated(position, step * (missed.astype(t.dtype) - settings["level"]))
