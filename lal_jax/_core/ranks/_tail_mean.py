"""The rank whose limit holds for any pick among H candidates with iid losses; docs/methods.md has the proof.

Let U be the coverage of a candidate's limit, and V the coverage that the future needs. For any cut u that
all candidates share, the pick fails with probability at most P(V > u) + H P(U < V <= u). The best cut is the
1 / H quantile of U. Here a cut is a logit, less the mode of V's logit, and infinity means "take the best".
"""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import inputs, numerics
from lal_jax._core.inputs import AnyArray
from lal_jax._core.numerics import LogitBeta
from lal_jax._core.ranks import _host_ranks as host
from lal_jax._core.ranks._host_ranks import Future
from lal_jax._core.ranks._levels import Scalar, alpha_ratio, typed_alpha
from lal_jax._core.ranks._ranks import Levels, device_future, limit_ranks, on_device, on_host

BEST_CUT = np.array(np.inf, np.float32)


def tail_mean_ranks(
    n: AnyArray, levels: Levels, size: int, candidates: int, cut: AnyArray = BEST_CUT
) -> tuple[AnyArray, AnyArray]:
    """The ranks, as `limit_ranks` gives them, and the cut for other candidates to share."""
    alpha, beta, m, _ = levels
    if candidates == 1 or (inputs.is_concrete(m) and np.all(m == math.inf)):
        return limit_ranks(n, levels, size, candidates=candidates), cut
    if inputs.is_concrete(n, alpha, beta, m, cut):
        return _host_ranks(n, levels, candidates, cut)
    plain = limit_ranks(n, levels, size, candidates=candidates)
    future = device_future(beta, m)[0]
    k, used = _device_ranks(n, alpha_ratio(alpha).value, future, cut, plain, size, candidates)
    if not inputs.is_concrete(n, alpha, beta, m):
        return k, used
    exact, best = _host_ranks(n, levels, candidates, BEST_CUT)  # the usual case: every n is the same
    same = (cut == BEST_CUT) | (cut == best)
    return jnp.where(same, exact, k), jnp.where(same, best, used)


def _host_ranks(n: AnyArray, levels: Levels, candidates: int, cut: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    def part(index: int, n: int, alpha: Scalar, beta: Scalar, m: Scalar, cut: float) -> float:
        return host_rank(int(n), typed_alpha(alpha), host.future_of(beta, m), candidates, float(cut))[index]

    arguments = n, *levels[:3], cut
    return on_host(functools.partial(part, 0), np.int64, *arguments), on_host(
        functools.partial(part, 1), np.float32, *arguments
    )


@functools.lru_cache(maxsize=1 << 12)
def host_rank(n: int, alpha: Fraction, future: Future, candidates: int, cut: float) -> tuple[int, float]:
    if not future.finite:  # V is a constant, and the bound is Bonferroni's
        return host.rank(n, alpha / candidates, future), cut
    needed = _needed_coverage(future, np, np.dtype(float))
    first = host.rank(n, alpha, future)

    def bound(k: int) -> tuple[Any, Any]:
        return _bound(needed, np.float64(k), np.float64(n + 1 - k), candidates, np.float32(cut))

    with np.errstate(under="ignore"):
        k = host.least(lambda k: bound(k)[0] <= float(alpha), first, first, n + 1)
        return k, float(bound(k)[1] if k <= n else _spare_cut(needed, float(alpha), np.float32(cut)))


@jax.jit(static_argnames=("size", "candidates"))
def _device_ranks(
    n: jax.Array,
    alpha: jax.Array,
    future: Future,
    cut: jax.Array,
    plain: jax.Array,
    size: int,
    candidates: int,
) -> tuple[jax.Array, jax.Array]:
    def one(n: jax.Array, alpha: jax.Array, future: Future, cut: jax.Array, plain: jax.Array) -> Any:
        needed = _needed_coverage(future, jnp, alpha.dtype)
        level = alpha * (1 - 256 * jnp.finfo(alpha.dtype).eps)

        def halve(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            fails, holds, used = state
            k = jnp.maximum(fails + (holds - fails) // 2, 1)
            above = jnp.maximum(n + 1 - k, 1).astype(alpha.dtype)
            bound, own = _bound(needed, k.astype(alpha.dtype), above, candidates, cut)
            met = (bound <= level) & (k > fails) & (k <= n)
            return (
                jnp.where(met, fails, jnp.minimum(k, holds - 1)),
                jnp.where(met, k, holds),
                jnp.where(met, own, used),
            )

        start = (jnp.zeros_like(n), n + 1, _spare_cut(needed, alpha, cut))
        _, k, used = lax.fori_loop(0, (size + 1).bit_length(), halve, start)
        return jnp.where(future.finite & (plain > 0), k, plain), used

    whole = inputs.default_int()
    return on_device(one, n.astype(whole), alpha, future, cut, plain.astype(whole))


def _needed_coverage(future: Future, xp: ModuleType, dtype: np.dtype) -> LogitBeta:
    return LogitBeta(xp.asarray(future.below, dtype) + 1, xp.asarray(future.above, dtype) + 1, xp)


def _spare_cut(needed: LogitBeta, alpha: Any, cut: Any) -> Any:
    """If this sample has no finite limit, a cut that leaves half of alpha to larger ones."""
    spare = -LogitBeta(needed.b, needed.a, needed.xp).quantile(alpha / 2)
    return needed.xp.where(cut == BEST_CUT, spare.astype(np.float32), cut)


def _bound(needed: LogitBeta, below: Any, above: Any, candidates: int, cut: Any) -> tuple[Any, Any]:
    """The bound for U ~ Beta(below, above), and the cut that it used."""
    xp, dtype = needed.xp, below.dtype
    covered = LogitBeta(below, above, xp)
    rounding = 4 * float(np.finfo(dtype).eps) * (1 + abs(covered.mode) + abs(needed.mode))
    shift = covered.mode - needed.mode - rounding  # a lower U is the safe side
    best = (shift + covered.quantile(1 / candidates)).astype(np.float32)
    cut = xp.where(cut == BEST_CUT, best, cut)

    own, end = needed.knots(), cut.astype(dtype)
    knots = xp.sort(xp.clip(xp.concatenate([own, shift + covered.knots()]), own[0], own[-1]))
    knots = xp.minimum(knots, xp.maximum(end, own[0]))
    nodes, weights = numerics.quadrature_nodes(knots[:-1], knots[1:])
    between = (weights * needed.height(nodes) * covered.cdf(nodes - shift)).sum() / needed.area()
    return needed.survival(end) + candidates * between, cut
