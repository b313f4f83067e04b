"""Kernel sums, and the comparisons of eq. (7) in Lei, Robins and Wasserman.

Let s(y) be the kernel sum at y, and S_i the sum at point i over the other points. With y added to the sample
and K(0) cancelled, point i conforms no better than y when

    S_i + K(y - point i) <= s(y).

That holds if S_i + 1 <= s(y) and fails if S_i > s(y), which is the sandwich lemma. The points are sorted by
S_i, so only a window of them needs the kernel again. Sums are kept as logarithms, so that none underflows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import native, programs
from lal_jax.density import _screening
from lal_jax.density._kernels import Kernel, safe_log
from lal_jax.density._points import map_queries, squared_distances

_UNDERFLOW = -60.0  # below this logarithm a plain sum may have lost terms that matter
_TILE = 32


class Sums(NamedTuple):
    """Queries are (count, d). A CPU kernel takes them all at once, and XLA takes them in blocks."""

    kernel: Kernel
    columns: jax.Array  # the points, as (d, n)
    scale: jax.Array  # 1 / bandwidth

    def log_sums(self, queries: jax.Array, skip: jax.Array | None = None) -> jax.Array:
        """log s(y), leaving out each query's point `skip`."""
        own = jnp.full_like(queries[:, 0], -1, jnp.int32) if skip is None else skip.astype(jnp.int32)

        def xla(queries: jax.Array, points: jax.Array, scale: jax.Array, own: jax.Array) -> jax.Array:
            block = jax.checkpoint(Sums(self.kernel, points.T, scale)._log_sums)
            return map_queries(lambda rows: block(*rows), (queries, None if skip is None else own), points)

        def kernel(*arrays: jax.Array) -> jax.Array:
            result = jax.ShapeDtypeStruct(own.shape, queries.dtype)
            return native.call("log_sums", result, *arrays, compact=self.kernel.compact)

        arrays = queries, self.columns.T, self.scale, own
        return native.on_cpu_or(xla, kernel, *arrays)

    def _terms(
        self,
        profile: Callable[[jax.Array], jax.Array],
        queries: jax.Array,
        skip: jax.Array | None,
        nothing: float,
    ) -> jax.Array:
        values = profile(squared_distances(queries, self.columns, self.scale))
        if skip is None:
            return values
        return jnp.where(
            jnp.arange(values.shape[1], dtype=skip.dtype)[None] == skip[:, None], nothing, values
        )

    def _log_sums(
        self, queries: jax.Array, skip: jax.Array | None = None, exact: jax.typing.ArrayLike = True
    ) -> jax.Array:
        """Unless `exact`, a sum that underflows may come out too low."""
        plain = safe_log(self._terms(self.kernel.value, queries, skip, 0).sum(axis=1))
        if self.kernel.compact or (skip is not None and self.columns.shape[1] == 1):
            return plain
        underflowed = programs.any_in_batch((plain < _UNDERFLOW).any() & jnp.asarray(exact))

        def shifted() -> jax.Array:
            return jax.nn.logsumexp(self._terms(self.kernel.log_value, queries, skip, -jnp.inf), axis=1)

        return lax.cond(underflowed, lambda: jnp.where(plain < _UNDERFLOW, shifted(), plain), lambda: plain)

    def room(self, log_sums: jax.Array) -> jax.Array:
        """How far rounding may have moved a log sum."""
        constant, slope = self._rounding()
        return constant + slope * jnp.where(jnp.isfinite(log_sums), jnp.abs(log_sums), 0)

    def _rounding(self) -> tuple[float, float]:
        (d, n), eps = self.columns.shape, float(jnp.finfo(self.columns.dtype).eps)
        return eps * (16 + math.sqrt(n) / 2), eps * (3 + math.sqrt(d))

    def raised(self, log_sums: jax.Array) -> jax.Array:
        """The most that a sum can be, so that rounding never breaks a tie."""
        room = self.room(log_sums)
        # Near the edge of a compact kernel, the error of a term does not shrink with the term.
        return jnp.logaddexp(log_sums + room, jnp.log(room)) if self.kernel.compact else log_sums + room

    def counts(
        self, scores: jax.Array, queries: jax.Array, which: str, needed: jax.Array | None
    ) -> jax.Array:
        """How many points conform no better than each query, or the lemma's bound on that.

        `scores` are the sorted log S_i. A count need only be right in how it compares with each of `needed`.
        """
        if which != "conformal":
            return self._sandwich(scores, self.log_sums(queries))[which == "outer"]

        def xla(
            queries: jax.Array, points: jax.Array, scale: jax.Array, scores: jax.Array, *levels: jax.Array
        ) -> jax.Array:
            return Sums(self.kernel, points.T, scale)._counts_in_blocks(scores, queries, *levels)

        def kernel(
            queries: jax.Array, points: jax.Array, scale: jax.Array, scores: jax.Array, *_: jax.Array
        ) -> jax.Array:
            result = jax.ShapeDtypeStruct(queries.shape[:1], np.int32)
            constant, slope = map(np.float64, self._rounding())
            arrays = queries, points, scale, scores, jnp.logaddexp(scores, 0)
            return native.call(
                "conformal_counts",
                result,
                *arrays,
                compact=self.kernel.compact,
                constant=constant,
                slope=slope,
            )

        levels = () if needed is None else (needed,)
        return native.on_cpu_or(xla, kernel, queries, self.columns.T, self.scale, scores, *levels)

    def _counts_in_blocks(
        self, scores: jax.Array, queries: jax.Array, needed: jax.Array | None = None
    ) -> jax.Array:
        def exact(queries: jax.Array) -> jax.Array:
            return map_queries(lambda block: self._counts(scores, block, needed), queries, self.columns.T)

        def screened(block: jax.Array) -> jax.Array:
            least, most = self._count_bounds(scores, block)
            if needed is None:
                return _screening.settle(exact, block, least != most, most)
            is_open = (least[:, None] < needed[None]) & (needed[None] <= most[:, None])
            return _screening.settle(exact, block, is_open.any(axis=1), most)

        wide = len(queries) and len(self.columns) >= _screening.FEWEST_DIMENSIONS
        return _screening.map_screened(screened, queries, self.columns.T) if wide else exact(queries)

    def _count_bounds(self, scores: jax.Array, queries: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the most that `_counts` could give, from bounds on the distances."""
        near, far = _screening.distance_bounds(queries, self.columns.T, self.scale)
        large, small = self.kernel.log_value(near), self.kernel.log_value(far)
        low, high = (jax.nn.logsumexp(terms, axis=1, keepdims=True) for terms in (small, large))
        surely = jnp.logaddexp(scores[None], large) < low - self.room(low)
        maybe = (jnp.logaddexp(scores[None], small) <= self.raised(high)) | (near == 0)
        return surely.sum(axis=1, dtype=jnp.int32), maybe.sum(axis=1, dtype=jnp.int32)

    def _sandwich(self, scores: jax.Array, log_sums: jax.Array) -> tuple[jax.Array, jax.Array]:
        ceiling = self.raised(log_sums)
        return jnp.searchsorted(jnp.logaddexp(scores, 0), ceiling, "right"), jnp.searchsorted(
            scores, ceiling, "right"
        )

    def _counts(self, scores: jax.Array, queries: jax.Array, needed: jax.Array | None) -> jax.Array:
        log_sums = self._log_sums(queries, exact=scores[0] < _UNDERFLOW + 1)
        low, high = self._sandwich(scores, log_sums)
        if needed is not None:
            undecided = ((low[:, None] < needed[None]) & (needed[None] <= high[:, None])).any(axis=1)
            high = jnp.where(undecided, high, low)
        return low + self._count_window(scores, queries, log_sums, low, high)

    def _count_window(
        self, scores: jax.Array, queries: jax.Array, log_sums: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        n, ceiling = len(scores), self.raised(log_sums)[:, None]
        floor = jnp.exp((log_sums - self.room(log_sums))[:, None] - ceiling)

        def compare(index: jax.Array, columns: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
            squared = squared_distances(queries, columns, self.scale)
            shared = jnp.exp(self.kernel.log_value(squared) - ceiling)
            side = jnp.exp(own - ceiling) + shared
            counted = (index >= low[:, None]) & (index < high[:, None]) & ((side <= 1) | (squared == 0))
            swallowed = counted & (side >= floor) & (shared > 0.6)
            # One array carries both answers, so that the distances are computed once.
            marks = jnp.where(swallowed, index + 2, counted.astype(index.dtype))
            return jnp.sum(marks > 0, axis=1, dtype=low.dtype), marks.max(axis=1) - 2

        def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            start, count, dominant = state
            index = start[:, None] + jnp.arange(_TILE, dtype=low.dtype)[None]
            more, found = compare(
                index, self.columns.at[:, index].get(mode="clip"), scores.at[index].get(mode="clip")
            )
            return start + _TILE, count + more, jnp.maximum(dominant, found)

        def in_tiles() -> tuple[jax.Array, ...]:
            state: tuple[jax.Array, ...] = low, jnp.zeros_like(low), jnp.full_like(low, -1)
            return lax.while_loop(lambda state: (state[0] < high).any(), step, state)[1:]

        wide = programs.any_in_batch((high - low > n // 8).any())
        count, dominant = lax.cond(
            wide, lambda: compare(jnp.arange(n, dtype=low.dtype)[None], self.columns, scores[None]), in_tiles
        )

        # A near neighbour's term is on both sides and can swallow the rest, so compare again without it.
        def recount() -> jax.Array:
            others = self.raised(self._log_sums(queries, skip=dominant))
            return count - ((dominant >= 0) & (scores[dominant] > others)).astype(count.dtype)

        return lax.cond(programs.any_in_batch((dominant >= 0).any()), recount, lambda: count)
