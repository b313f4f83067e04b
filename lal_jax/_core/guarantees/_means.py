"""Upper bounds on the mean of iid losses in [0, 1]. Each takes losses, counts of 0 or 1, and one alpha."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import xlog1py, xlogy

from lal_jax._core import numerics
from lal_jax._core.guarantees import _gaffke


def gaffke(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    binned = _gaffke.on_a_grid(*lax.stop_gradient((losses, counts)))
    bound = _least_rejected(
        lambda mean: _gaffke.log_p_value(losses, counts, mean),
        alpha,
        lambda mean: _gaffke.log_p_value(*binned, mean),
    )
    exact = clopper_pearson(lax.stop_gradient(jnp.sum(counts * losses)), counts.sum(), alpha)
    return jnp.where(jnp.all((losses == 0) | (losses == 1)), exact, bound)


def clopper_pearson(ones: jax.Array, n: jax.Array, alpha: jax.Array) -> jax.Array:
    law = numerics.LogitBeta(jnp.maximum(n - ones, 1), ones + 1, jnp)
    mirrored = numerics.LogitBeta(law.b, law.a, jnp)
    low = jnp.where(
        alpha <= 0.5, law.quantile(jnp.minimum(alpha, 0.5)), -mirrored.quantile(jnp.minimum(1 - alpha, 0.5))
    )
    return jnp.where(ones < n, jax.nn.sigmoid(-law.mode - low), 1)


def hoeffding_bentkus(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    """Bates et al. (2021)."""
    n, total = jnp.maximum(counts.sum(), 1), jnp.sum(counts * losses)

    def log_p(mean: jax.Array) -> jax.Array:
        gap = jnp.maximum(mean - total / n, 0)
        seen = mean - gap
        return -n * (xlogy(seen, jnp.where(seen > 0, seen / mean, 1)) + xlog1py(1 - seen, gap / (1 - mean)))

    return jnp.minimum(
        _least_rejected(log_p, alpha), clopper_pearson(jnp.ceil(total), counts.sum(), alpha / jnp.e)
    )


def betting(losses: jax.Array, counts: jax.Array, alpha: jax.Array) -> jax.Array:
    """Waudby-Smith and Ramdas (2024). The losses must be in random order."""
    seen = jnp.cumsum(counts) + 1
    means = (0.5 + jnp.cumsum(counts * losses)) / seen
    variances = (0.25 + jnp.cumsum(counts * jnp.square(losses - means))) / seen
    earlier = jnp.concatenate([jnp.full_like(variances[:1], 0.25), variances[:-1]])
    stakes = counts * jnp.minimum(jnp.sqrt(-2 * jnp.log(alpha) / (jnp.maximum(counts.sum(), 1) * earlier)), 1)
    return _least_rejected(
        lambda mean: -jnp.cumsum(jnp.log1p(stakes * (mean - losses))).max(initial=0), alpha
    )


def _least_rejected(
    log_p: Callable[[jax.Array], jax.Array], alpha: jax.Array, quick: Any = None
) -> jax.Array:
    """The least mean with a p-value of at most alpha, or 1. `quick` stands in for `log_p` in the search."""

    def rejected(log_mean: jax.Array) -> jax.Array:
        return jnp.where((quick or log_p)(jnp.exp(log_mean)) <= jnp.log(alpha), 1, -1)

    zero = lax.stop_gradient(jnp.zeros_like(alpha))
    mean = lax.stop_gradient(
        jnp.exp(numerics.bisect(lambda x: lax.stop_gradient(rejected(x)), zero - 30, zero))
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
