"""Upper bounds on the mean of iid losses in [0, 1]. Each takes losses, counts of 0 or 1, and one alpha."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlog1py, xlogy

from lal_jax._core import numerics, programs
from lal_jax._core.bounds import _gaffke
from lal_jax._core.bounds._binomial import clopper_pearson
from lal_jax._core.inputs import AnyArray

MeanMethod: TypeAlias = Literal["gaffke", "hoeffding_bentkus", "betting"]


def gaffke(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    binary = jnp.all((losses == 0) | (losses == 1))
    exact = clopper_pearson(lax.stop_gradient(jnp.sum(counts * losses)), counts.sum(), alpha)

    def general() -> jax.Array:
        binned = _gaffke.on_a_grid(*lax.stop_gradient((losses, counts)))
        bound = least_rejected(
            lambda mean: _gaffke.log_p_value(losses, counts, mean),
            losses,
            counts,
            alpha,
            lambda mean: _gaffke.log_p_value(*binned, mean),
        )
        return jnp.where(binary, exact, bound)

    return lax.cond(programs.any_in_batch(~binary), general, lambda: exact)


def hoeffding_bentkus(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    """Bates et al. (2021)."""
    bentkus = clopper_pearson(_rounded_up_sum(losses, counts), counts.sum(), alpha / jnp.e)
    return jnp.minimum(
        least_rejected(functools.partial(_hoeffding_log_p, losses, counts), losses, counts, alpha), bentkus
    )


def _rounded_up_sum(losses: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.ceil(jnp.sum(counts * losses))


def _hoeffding_log_p(losses: jax.Array, counts: jax.Array, mean: jax.Array) -> jax.Array:
    n = jnp.maximum(counts.sum(), 1)
    gap = jnp.maximum(mean - jnp.sum(counts * losses) / n, 0)
    seen = mean - gap
    return -counts.sum() * (
        xlogy(seen, jnp.where(seen > 0, seen / mean, 1)) + xlog1py(1 - seen, gap / (1 - mean))
    )


def betting(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    """Waudby-Smith and Ramdas (2024). The losses must be in random order."""
    return least_rejected(_betting_log_p(losses, counts, alpha), losses, counts, alpha)


def _betting_log_p(
    losses: jax.Array, counts: jax.Array, alpha: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    seen = jnp.cumsum(counts) + 1
    means = (0.5 + jnp.cumsum(counts * losses)) / seen
    variances = (0.25 + jnp.cumsum(counts * jnp.square(losses - means))) / seen
    earlier = jnp.concatenate([jnp.full_like(variances[:1], 0.25), variances[:-1]])
    stakes = counts * jnp.minimum(jnp.sqrt(-2 * jnp.log(alpha) / (jnp.maximum(counts.sum(), 1) * earlier)), 1)
    return lambda mean: -jnp.cumsum(jnp.log1p(stakes * (mean - losses))).max(initial=0)


def mean_log_p(
    method: MeanMethod, losses: jax.Array, counts: jax.Array, mean: jax.Array, alpha: jax.Array
) -> jax.Array:
    """The log p-value for "the true mean is at least `mean`". alpha only tunes the bets."""
    n, ones = counts.sum(), _rounded_up_sum(losses, counts)
    inside = jnp.where((mean > 0) & (mean < 1), mean, 0.5)
    if method == "betting":
        log_p = _betting_log_p(losses, counts, alpha)(inside)
    elif method == "hoeffding_bentkus":
        log_p = jnp.minimum(_hoeffding_log_p(losses, counts, inside), 1 + binomial_log_p(ones, n, inside))
    else:
        binary = jnp.all((losses == 0) | (losses == 1) | (counts == 0))
        exact = binomial_log_p(ones, n, inside)

        def general() -> jax.Array:
            return jnp.where(binary, exact, _gaffke.log_p_value(*_gaffke.on_a_grid(losses, counts), inside))

        log_p = lax.cond(programs.any_in_batch(~binary), general, lambda: exact)
    return rounded_up(log_p, mean)


def rounded_up(log_p: AnyArray, mean: AnyArray) -> jax.Array:
    """And right for a mean at either end of the range."""
    xp = programs.array_module(log_p, mean)
    raised = xp.minimum(log_p * (1 - 32 * jnp.finfo(mean.dtype).eps), 0)
    return xp.where(mean <= 0, 0, xp.where(mean >= 1, -np.inf, raised))


def binomial_log_p(k: jax.Array, n: jax.Array, share: jax.Array) -> jax.Array:
    """log P(Binomial(n, share) <= k), rounded up. Beyond the quadrature's reach it is Chernoff's bound."""
    law, logit = numerics.LogitBeta(k + 1, jnp.maximum(n - k, 1), jnp), jnp.log(share) - jnp.log1p(-share)
    x = logit - law.mode - 2 * jnp.finfo(share.dtype).eps * (1 + abs(logit) + abs(law.mode))
    chernoff = _hoeffding_log_p((k / jnp.maximum(n, 1))[None], n[None], share)
    near = (x < 24 * law.spread) & ((tail := law.survival(x)) > 1e-9)
    return jnp.where(k >= n, 0, jnp.where(near, jnp.log(tail), chernoff))


def least_rejected(
    log_p: Callable[[jax.Array], jax.Array],
    losses: jax.Array,
    counts: jax.Array,
    alpha: jax.Array,
    quick: Callable[[jax.Array], jax.Array] | None = None,
) -> jax.Array:
    """The least mean with a p-value of at most alpha, or 1. `quick` stands in for `log_p` in the search.

    The search starts from the normal approximation for these losses, with a 1 added.
    """
    losses, counts, level = lax.stop_gradient((losses, counts, jnp.log(alpha)))

    def excess(mean: jax.Array) -> jax.Array:
        """Nearly linear in the mean, and with the exact sign of the comparison."""
        value = jnp.minimum(lax.stop_gradient((quick or log_p)(mean)), 0)
        return jnp.where(value == -jnp.inf, jnp.inf, (level - value) / (jnp.sqrt(-value) + jnp.sqrt(-level)))

    n = counts.sum() + 1
    seen = (jnp.sum(counts * losses) + 1) / n
    margin = jnp.sqrt(-2 * level * (jnp.sum(counts * jnp.square(losses - seen)) + jnp.square(1 - seen))) / n
    ends = jnp.full_like(margin, 1e-13), jnp.ones_like(margin)
    mean = lax.stop_gradient(
        numerics.first_crossing(excess, *ends, seen + 0.65 * margin, seen + 0.85 * margin)
    )
    inside = jnp.where(mean < 1, mean, 0.5)
    # The root is known already. This gives it the derivative that the implicit function theorem does.
    root = lax.custom_root(lambda x: log_p(x) - jnp.log(alpha), inside, lambda _, x: x, _divide)
    return jnp.where(mean < 1, root, 1)


def _divide(linear: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
    slope = linear(jnp.ones_like(y))
    return y / jnp.where(slope < 0, slope, -1)


MEAN_BOUNDS: dict[str, Callable[..., jax.Array]] = {
    "gaffke": gaffke,
    "hoeffding_bentkus": hoeffding_bentkus,
    "betting": betting,
}
