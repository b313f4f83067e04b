"""The default bandwidths of `tune`: a window of candidates that slides towards the least volume."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import numerics, order
from lal_jax.density._floors import Floors
from lal_jax.density._kernels import KERNELS, KernelName

_FACTORS = np.geomspace(0.35, 4, 12)  # times Scott's rule
_MOST_MOVES = 7


class _Search(NamedTuple):
    moves: jax.Array
    goes_on: jax.Array
    spread: jax.Array  # of the window to try next
    window: jax.Array  # the best so far, before the floors apply
    logs: jax.Array  # its log volumes
    is_local: jax.Array  # whether it came from the spreads within clusters


def best_of(candidates: jax.Array, logs: jax.Array, tie: jax.Array | float = 0.0) -> jax.Array:
    """The index of the first finite log volume within `tie` of the least, or else of the largest candidate.

    The default candidates rise, so of those the first is the smallest.
    """
    largest = jnp.argmax(jnp.log(candidates).reshape(len(candidates), -1).sum(axis=1))
    finite = jnp.where(jnp.isfinite(logs), logs, jnp.inf)
    first = jnp.argmax(finite <= finite.min() + tie)
    return jnp.where(jnp.isfinite(logs).any(), first, largest)


def search(
    log_volume: Callable[..., jax.Array], points: jax.Array, live_floors: Floors, kernel: KernelName
) -> tuple[jax.Array, jax.Array]:
    """Candidates and their log volumes.

    They start from the columns' spreads, then from the spreads within clusters if those are far smaller.
    While the best is at an edge, they slide that way. A move must gain more than chance would.
    A column stays at its floor while the others slide on.
    """
    factors = _factors(len(points), points.shape[1], kernel).astype(points.dtype)
    # Spikes may lie far from the other values, and say nothing of how smooth those are.
    spreads = [jnp.where(live_floors.spread > 0, live_floors.spread, each) for each in _spreads(points)]
    (whole, local), floors = lax.stop_gradient((spreads, live_floors))
    stride, least_gain = factors[-2] / factors[0], 1.5 / len(points) ** 0.5
    is_clustered = (local < whole).any()

    def try_window(state: _Search) -> tuple[jax.Array, jax.Array]:
        # Candidates that are below every column's floor would all be the same.
        spread = state.spread * floors.lift(factors[0] * state.spread)
        window = factors[:, None] * spread[None]
        caution = jnp.where(state.moves == 0, 1.5, 4).astype(window.dtype)  # more tries can mislead more
        return window, lax.map(lambda bandwidth: log_volume(bandwidth, caution), floors.applied(window))

    def slide(window: jax.Array, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the best is at an edge with room beyond it, and the spread of the window there."""
        best = best_of(floors.applied(window), logs, floors.tie())
        is_on_floor = floors.replace(window[:1] / 1.01).all()
        # With repeated values a wider window gains only by chance, unless no set was bounded.
        may_widen = (floors.cell == 0).all() | ~jnp.isfinite(logs).any()
        is_at_edge = ((best == 0) & ~is_on_floor) | ((best == len(window) - 1) & may_widen)
        return is_at_edge, window[0] / factors[0] * jnp.where(best == 0, 1 / stride, stride)

    def move(state: _Search) -> _Search:
        tried, found = try_window(state)
        is_better = (state.moves == 0) | (found.min() < state.logs.min() - least_gain)
        window = jnp.where(is_better, tried, state.window)
        logs = jnp.where(is_better, found, state.logs)
        is_at_edge, onward = slide(window, logs)
        restarts = is_clustered & (state.moves == 0)
        has_restarted = is_clustered & (state.moves == 1)
        slides = is_at_edge & (is_better | has_restarted)
        return _Search(
            moves=state.moves + 1,
            goes_on=slides | restarts,
            spread=jnp.where(restarts, local, onward),
            window=window,
            logs=logs,
            is_local=state.is_local | (has_restarted & is_better),
        )

    start = factors[:, None] * whole[None]
    first = _Search(
        moves=jnp.zeros_like(whole[0], int),
        goes_on=jnp.ones_like(whole[0], bool),
        spread=whole,
        window=start,
        logs=jnp.zeros_like(start[:, 0]),
        is_local=jnp.zeros_like(whole[0], bool),
    )
    last = lax.while_loop(lambda state: state.goes_on & (state.moves <= _MOST_MOVES), move, first)
    candidates = floors.applied(last.window)
    # Each candidate is a fixed multiple of its floor, or of the spread that it started from.
    spread = jnp.where(last.is_local, spreads[1], spreads[0])
    origin = jnp.where(floors.replace(last.window), live_floors.least[None], spread[None])
    return numerics.with_derivative_of(candidates, candidates * jnp.log(origin)), last.logs


def _spreads(points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's spread, and the same from the typical width of a tenth of its values, if far smaller."""
    n, shifted = len(points), points - points[:1]  # so that a constant column has no spread at all
    is_constant = (shifted == 0).all(axis=0, keepdims=True)
    shifted = jnp.where(is_constant, 0, shifted)  # a norm has no derivative at 0
    ordered = order.sort(shifted.T)
    sd = numerics.euclidean_norm(shifted - shifted.mean(axis=0, keepdims=True), 0) / n**0.5
    robust = (ordered[:, 9 * n // 10] - ordered[:, n // 10]) / 2.56
    whole = jnp.where(robust > 0, jnp.minimum(robust, sd), jnp.where(sd == 0, 1, sd))
    if (tenth := n // 10) < 2:
        return whole, whole
    widths = ordered[:, tenth:] - ordered[:, :-tenth]
    local = order.order_statistics(widths, jnp.array([(n - tenth) // 2]))[:, 0] / 0.31  # as for a normal
    return whole, jnp.where((local > 0) & (4 * local < whole), local, whole)


def _factors(n: int, d: int, kernel: KernelName) -> np.ndarray:
    factors = _FACTORS * KERNELS[kernel].width * n ** (-1 / (d + 4))
    if KERNELS[kernel].compact:  # it must reach a neighbour, and distances grow with the dimension
        return factors * np.geomspace(1, max(2, d**0.5), len(factors))
    return factors
